"""The shortcuts for large data give what the plain way gives."""

import gc
import weakref

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import liftsift
from boundary_logs import CASES, METRICS, generate, spec_for
from liftsift import InputError
from liftsift.engine import count_duplicates, duckdb_engine, open_engine, partitions, select
from liftsift.engine.local_blocks import LocalBlocks, StreamedBlocks
from liftsift.engine.spill_store import SpillStore
from liftsift.tasks import aggregate
from liftsift.tasks.aggregate.events.block_events import Events
from liftsift.tasks.aggregate.moments import daily_trend
from liftsift.tasks.aggregate.units import UnitBlocks
from liftsift.tasks.ingest.formats import arrow_chunks
from liftsift.tasks.ingest.staging import stage_source
from liftsift.tasks.ingest.units import unit_blocks
from shoppers import shoppers, shoppers_spec
from support import analyze_file, analyze_table, check, differences, unit_table

RATIOS = {"value": {"ratio": ["revenue", "typical"]}, "limited": {"ratio": ["revenue", "orders"], "cap": 8}}
ADJUSTED = {"y": {"column": "y", "covariates": ["x", "flag"]}, "flag": {"column": "count", "covariates": ["x"]}}
TABLE = unit_table(900).assign(flag=lambda rows: rows.x > 0.3, count=lambda rows: (rows.y * 2).astype("int16") % 5)


@pytest.fixture
def large(monkeypatch):
    """Call it to have every source taken for a large one."""

    def begin():
        monkeypatch.setattr(stage_source, "MAX_COPIED_VALUES", 0)
        monkeypatch.setattr(arrow_chunks, "BATCH_ROWS", 64)

    return begin


def edgy(case):
    exposures, events, _ = generate(*CASES[case])
    exposures["score"] = np.where(exposures.id.str.endswith("3"), np.nan, 1e9 + exposures.id.str[1:].astype(int))
    spec = spec_for(*CASES[case], METRICS | RATIOS, pre_period="1d")
    spec["metrics"] |= {"score": {"column": "score"}, "mixed": {"ratio": ["later", "score"]}}
    return spec, {"units": exposures, "log": events}


def weighted():
    metrics = {"y": {"covariates": ["plan"], "cap": "p99"}, "own": {"weights": "unit", "window": "3d"}}
    return shoppers_spec(metrics), shoppers(1500)


def in_small_blocks(monkeypatch, units):
    monkeypatch.setattr(unit_blocks, "MAX_UNITS", units)
    monkeypatch.setattr(duckdb_engine, "BATCH_ROWS", 3 * units + 1)
    monkeypatch.setattr(partitions, "MAX_CHUNK_VALUES", 200 * units)
    monkeypatch.setattr(partitions, "BUFFER_BYTES", 100 * units)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["fall back", None])
def test_the_size_of_blocks_changes_nothing(case, monkeypatch):
    spec, data = edgy(case) if case else weighted()
    expected = liftsift.analyze(spec, data=data).to_dict()
    in_small_blocks(monkeypatch, 8 if case else 128)
    assert not differences(expected, liftsift.analyze(spec, data=data).to_dict(), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "points", "clusters"), [("fall back", 120, 0), ("utc", 3, 0), ("no midnight", 3, 14)])
def test_the_trend_is_what_readouts_as_of_each_day_give(case, points, clusters, monkeypatch):
    spec, data = edgy(case)
    # Percentile caps, skewness and the covariates' fills are those of the last day.
    spec = spec | {
        "pre_period": None,
        "safeguards": {"skew": False},
        "metrics": {k: v for k, v in spec["metrics"].items() if k != "trimmed"},
    }
    # A unit that changes its variant later would leave the earlier days too.
    units = data["units"] = data["units"].drop_duplicates("id", keep="last")
    if clusters:
        data["units"] = units.assign(group=units.arm + (units.id.str[1:].astype(int) % clusters).astype(str))
        spec["units"]["cluster"] = "group"
    monkeypatch.setattr(daily_trend, "MAX_POINTS", points)
    in_small_blocks(monkeypatch, 8)
    found = liftsift.analyze(spec, data=data).trend
    assert set(found.dropna(subset="ci_low").metric) == spec["metrics"].keys()
    for day in sorted(set(found.date))[1:-1:2]:
        then = liftsift.analyze(spec | {"end": str(day)[:10]}, data=data).effects.query("headline").set_index("metric")
        ours = found[found.date == day].set_index("metric")
        for column in ("n_control", "n_treatment", "effect"):
            assert list(ours[column]) == pytest.approx(list(then[column][ours.index]), rel=1e-6, nan_ok=True)
        tested = ours.index[ours.ci_low.notna() & then.ci_low[ours.index].notna()]
        assert len(tested) > 5
        assert list(ours.ci_low[tested]) == pytest.approx(list(then.ci_low[tested]), rel=1e-6)


@pytest.mark.slow
def test_the_weighted_trend_of_clusters_of_one_is_that_of_their_units(monkeypatch):
    spec, data = weighted()
    in_small_blocks(monkeypatch, 256)
    expected = liftsift.analyze(spec, data=data).to_dict()
    spec["units"]["cluster"], data["units"]["alone"] = "alone", -data["units"].id
    assert {row["estimator"] for row in expected["effects"] if row["headline"]} == {"weighted"}
    assert not differences(expected["trend"], liftsift.analyze(spec, data=data).to_dict()["trend"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "keys", "needs_more"),
    [
        (TABLE, {}, False),
        (TABLE.assign(arm=TABLE.arm.mask(TABLE.index % 7 == 0, " A").mask(TABLE.index % 11 == 0)), {}, True),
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
    ids=["clean", "spellings and unequal arms", "left-over variant", "offset", "gap", "gap in a covariate", "repeats"],
)
def test_one_scan_serves_a_plain_table_and_no_other(table, keys, needs_more, large, tmp_path, monkeypatch):
    table.to_parquet(tmp_path / "t.parquet", row_group_size=200, index=False)
    monkeypatch.setattr(aggregate, "MAX_DRAWN_VALUES", 0)
    expected, calls, real = analyze_table(table, ADJUSTED, {"id": "id"}, **keys), [], StreamedBlocks._map
    monkeypatch.setattr(StreamedBlocks, "_map", lambda *arguments: calls.append(1) or real(*arguments))
    large()
    assert not differences(expected, analyze_file(tmp_path / "t.parquet", ADJUSTED, {"id": "id"}, **keys), rel=1e-6)
    assert not differences(expected, analyze_table(table, ADJUSTED, {"id": "id"}, **keys), rel=1e-6)
    assert (len(calls) == 2) != needs_more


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


@pytest.mark.slow
def test_a_large_log_is_joined_once_for_any_number_of_metrics(large, monkeypatch):
    spec, data = edgy("utc")
    expected, joins, join = liftsift.analyze(spec, data=data).to_dict(), [], LocalBlocks.join
    monkeypatch.setattr(LocalBlocks, "join", lambda *given: joins.append(given) or join(*given))
    large()
    assert not differences(expected, liftsift.analyze(spec, data=data).to_dict())
    assert len(joins) == 1


@pytest.mark.slow
@given(st.lists(st.integers(-5, 50), max_size=40), st.lists(st.integers(0, 20), min_size=1, max_size=4))
def test_quantiles_and_duplicate_counts_agree_with_numpy(values, steps):
    shares = [step / 20 for step in steps]
    with open_engine() as engine:
        table = engine.register(pa.table({"x": pa.array([*values, None], pa.float64())}))
        assert engine.count_duplicates(select({"h": "hash(x)"}).from_(table)) == len(values) - len(set(values))
        between, on = (engine.quantiles(f"SELECT x FROM {table}", shares, interpolate=each) for each in (True, False))
    assert between == pytest.approx(list(np.quantile(values, shares)) if values else [])
    assert on == [
        min(x for x in values if 20 * sum(y <= x for y in values) >= step * len(values)) for step in steps if values
    ]


@pytest.mark.parametrize(("bots", "looks"), [(0, 0), (8, 1)])
def test_a_skewed_covariate_is_ranked_only_if_a_sample_is_inconclusive(bots, looks, large, monkeypatch):
    table, calls, real = unit_table(12_000), [], UnitBlocks.quantiles
    table["x"] = np.sort(np.random.default_rng(0).gamma(0.4, size=len(table)) + 1)
    table.loc[: bots - 1, "x"] = 500
    metrics = {"y": {"column": "y", "covariates": ["x"]}}
    expected = analyze_table(table, metrics)
    monkeypatch.setattr(
        UnitBlocks, "quantiles", lambda units, wanted: calls.append(bool(wanted)) or real(units, wanted)
    )
    large()
    assert not differences(expected, analyze_table(table, metrics), rel=1e-6)
    assert any(calls) == bool(looks)


def test_duplicates_are_counted_when_they_do_not_fit_in_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(count_duplicates, "HASHES_PER_SORT", 250)
    hashes = np.random.default_rng(0).choice(np.random.default_rng(1).integers(2**64, size=700, dtype=np.uint64), 1000)
    batches, store = pa.table({"h": hashes}).to_batches(100), SpillStore(tmp_path, 2000)
    assert count_duplicates.count_duplicates(batches, store) == 1000 - len(set(hashes))


@pytest.mark.parametrize("twice", [None, 63, 64, 899])
def test_a_duplicate_among_ids_in_order_is_found(twice, large, monkeypatch):
    large()
    monkeypatch.setattr(duckdb_engine, "BATCH_ROWS", 64)
    table = TABLE.assign(id=np.arange(len(TABLE)) - (TABLE.index == twice))
    assert check(analyze_table(table, units={"id": "id"}), "multiple_variants")["count"] == bool(twice)


@pytest.mark.slow
@pytest.mark.parametrize("room", [0, 40_000])
def test_units_that_do_not_fit_in_memory_give_the_same(room, monkeypatch):
    spec, data = weighted()
    in_small_blocks(monkeypatch, 128)
    expected = liftsift.analyze(spec, data=data).to_dict()
    monkeypatch.setattr(duckdb_engine, "BLOCK_MEMORY_BYTES", room)
    assert not differences(expected, liftsift.analyze(spec, data=data).to_dict(), rel=1e-9)


@pytest.mark.slow
def test_no_blocks_arrays_wait_for_the_garbage_collector(monkeypatch):
    """They would pile up by the gigabyte, since it counts objects and not their size."""
    spec, data = edgy("utc")
    made, create = [], Events.__init__

    def watched(events, read):
        made.append(weakref.ref(events))
        create(events, read)

    monkeypatch.setattr(Events, "__init__", watched)
    gc.disable()
    try:
        liftsift.analyze(spec, data=data)
        alive = [each for each in made if each() is not None]
    finally:
        gc.enable()
    assert len(made) > 50
    assert not alive
