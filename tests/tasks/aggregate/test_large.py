"""The shortcuts for large data give what the plain way gives."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import liftsift
from edgy_logs import CASES, METRICS, generate, spec_for
from liftsift import InputError
from liftsift.engine import DuckEngine, duck, open_engine
from liftsift.tasks import aggregate
from liftsift.tasks.aggregate import replay, trend
from liftsift.tasks.ingest import staging
from liftsift.tasks.ingest.formats import pieces
from shoppers import shoppers, shoppers_spec
from support import analyze_file, analyze_table, differences, unit_table

RATIOS = {"value": {"ratio": ["revenue", "typical"]}, "limited": {"ratio": ["revenue", "orders"], "cap": 8}}
ADJUSTED = {"y": {"column": "y", "covariates": ["x", "flag"]}, "flag": {"column": "count", "covariates": ["x"]}}
TABLE = unit_table(900).assign(flag=lambda rows: rows.x > 0.3, count=lambda rows: (rows.y * 2).astype("int16") % 5)


@pytest.fixture
def large(monkeypatch):
    """Call it to have every source taken for a large one."""

    def begin():
        monkeypatch.setattr(staging, "MOST_COPIED_VALUES", 0)
        monkeypatch.setattr(pieces, "BATCH_ROWS", 64)

    return begin


def reads_the_log(query):
    return bool(re.search(r"source1_(raw|staged)\b", query))


def edgy(case):
    exposures, events, _ = generate(*CASES[case])
    exposures["score"] = np.where(exposures.id.str.endswith("3"), np.nan, 1e9 + exposures.id.str[1:].astype(int))
    spec = spec_for(*CASES[case], METRICS | RATIOS, pre_period="1d")
    spec["metrics"] |= {"score": {"column": "score"}, "mixed": {"ratio": ["later", "score"]}}
    return spec, {"units": exposures, "log": events}


def weighted():
    metrics = {"y": {"covariates": ["plan"], "cap": "p99"}, "own": {"weights": "unit", "window": "3d"}}
    return shoppers_spec(metrics), shoppers(1500)


@pytest.mark.parametrize(("case", "points"), [("fall back", 120), ("utc", 3), (None, 120)])
def test_the_trend_from_one_scan_is_that_from_a_query_for_each_day(case, points, monkeypatch):
    spec, data = edgy(case) if case else weighted()
    monkeypatch.setattr(trend, "MOST_POINTS", points)
    monkeypatch.setattr(replay, "CELLS_A_BLOCK", 300 if case else 5000)
    monkeypatch.setattr(duck, "BATCH_ROWS", 97 if case else 997)
    scanned = liftsift.analyze(spec, data=data).to_dict()["trend"]
    monkeypatch.setattr(trend, "in_one_scan", trend.day_by_day)
    assert {row["metric"] for row in scanned if row["ci_low"]} == spec["metrics"].keys()
    assert not differences(liftsift.analyze(spec, data=data).to_dict()["trend"], scanned, rel=1e-6)


@pytest.mark.parametrize(
    ("table", "keys", "streamed"),
    [
        (TABLE, {}, False),
        (TABLE.assign(arm=TABLE.arm.mask(TABLE.index % 7 == 0, " A").mask(TABLE.index % 11 == 0)), {}, False),
        (
            TABLE.assign(arm=pd.Categorical(TABLE.arm.mask(TABLE.index < 90, "c"))),
            {"allocation": {"a": 1, "b": 1}},
            False,
        ),
        (TABLE.assign(y=TABLE.y + 1e6, x=0.1), {}, False),
        (TABLE.assign(y=TABLE.y.mask(TABLE.index == 500)), {}, True),
        (TABLE.assign(flag=TABLE.flag.astype("boolean").mask(TABLE.index == 5)), {}, True),
        (pd.concat([TABLE, TABLE[:9]]), {}, True),
    ],
    ids=["clean", "spellings", "left-over variant", "offset", "gap", "gap in a covariate", "repeats"],
)
def test_one_scan_serves_a_plain_table_and_no_other(table, keys, streamed, large, tmp_path, monkeypatch):
    table.to_parquet(tmp_path / "t.parquet", row_group_size=200, index=False)
    expected, calls, stream = analyze_table(table, ADJUSTED, {"id": "id"}, **keys), [], aggregate.stream_moments
    monkeypatch.setattr(aggregate, "stream_moments", lambda *arguments: calls.append(1) or stream(*arguments))
    large()
    assert not differences(expected, analyze_file(tmp_path / "t.parquet", ADJUSTED, {"id": "id"}, **keys), rel=1e-6)
    assert not differences(expected, analyze_table(table, ADJUSTED, {"id": "id"}, **keys), rel=1e-6)
    assert len(calls) == 2 * streamed


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE.assign(x=TABLE.x.mask(TABLE.index == 700, np.inf)), 'column "x".*"inf" in row 701'),
        (TABLE.assign(y=TABLE.y.mask(TABLE.index == 700, 1e200)), 'column "y".*in row 701'),
        (TABLE.assign(arm=TABLE.id), "more than 100 different values"),
    ],
)
def test_a_large_table_is_refused_like_a_small_one(table, cause, large):
    large()
    with pytest.raises(InputError, match=cause):
        analyze_table(table, ADJUSTED)


def test_a_folders_name_overrides_a_column_in_a_large_table_too(large, tmp_path):
    for arm, rows in TABLE.groupby("arm"):
        (tmp_path / f"arm={arm}").mkdir()
        rows.assign(arm="ba"[arm == "b"]).to_parquet(tmp_path / f"arm={arm}" / "0.parquet")
    expected = analyze_file(tmp_path / "*" / "*.parquet", ADJUSTED)
    large()
    assert not differences(expected, analyze_file(tmp_path / "*" / "*.parquet", ADJUSTED))


def test_a_large_log_is_scanned_no_more_often_for_more_metrics(large, monkeypatch):
    spec, data = edgy("utc")
    expected, queries = liftsift.analyze(spec, data=data).to_dict(), []
    for name in ("rows", "table"):
        real = getattr(DuckEngine, name)
        monkeypatch.setattr(DuckEngine, name, lambda *given, real=real: queries.append(str(given[-1])) or real(*given))
    large()
    assert not differences(expected, liftsift.analyze(spec, data=data).to_dict())
    many, queries[:] = sum(map(reads_the_log, queries)), []
    fewer = spec | {"metrics": {name: spec["metrics"][name] for name in ("first_day", "products")}}
    liftsift.analyze(fewer, data=data)
    assert many == sum(map(reads_the_log, queries))


@given(st.lists(st.integers(-5, 50), max_size=40), st.lists(st.integers(0, 20), min_size=1, max_size=4))
def test_quantiles_and_repeats_agree_with_numpy(values, steps):
    shares = [step / 20 for step in steps]
    with open_engine() as engine:
        engine.register("t", pa.table({"x": pa.array([*values, None], pa.float64())}))
        engine.view("hashed", "SELECT hash(x) AS h FROM t")
        assert engine.repeats("hashed", "h") == len(values) - len(set(values))
        between, on = (engine.quantiles("SELECT x FROM t", shares, between=each) for each in (True, False))
    assert between == pytest.approx(list(np.quantile(values, shares)) if values else [])
    assert on == [
        min(x for x in values if 20 * sum(y <= x for y in values) >= step * len(values)) for step in steps if values
    ]
