import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import liftsift
from liftsift.engine import duckdb_engine
from liftsift.tasks.ingest.units import unit_blocks
from support import analyze_table, check, differences, effect, table_spec, unit_table

TABLE = unit_table(effect=0.3)
ADJUSTED = {"y": {"column": "y", "covariates": ["x"]}}


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (np.full(400, 3.3), "does not vary"),
        (np.arange(400) % 2 * 3, "does not vary"),
        (np.where(np.arange(400) % 2, np.nan, TABLE.y), "No unit in the variant"),
        (np.where((np.arange(400) % 2) & (np.arange(400) > 1), np.nan, TABLE.y), "too few units"),
        (np.isin(np.arange(400), [1, 3, 5, 7, 9]) * np.arange(400), "Almost every unit has the same value"),
    ],
)
def test_what_cannot_be_tested_is_null_and_spoils_no_other_row(values, reason):
    document = analyze_table(TABLE.assign(odd=values), {"y": {"column": "y"}, "odd": {"column": "odd"}})
    row = effect(document, "odd")
    assert [row[key] for key in ("se", "ci_low", "p_value", "q_value", "significant")] == [None] * 4 + [False]
    assert reason in row["reason"]
    # Metrics share one pass, in which the units are grouped by which values they have. That changes the rounding.
    assert not differences(effect(analyze_table(TABLE)), effect(document), rel=1e-14)
    json.dumps(document, allow_nan=False)


def test_a_control_mean_at_or_near_zero_gives_an_effect_but_no_lift_interval():
    zero = effect(analyze_table(TABLE.assign(y=TABLE.y * (TABLE.arm == "b"))))
    assert zero["lift"] is None
    assert zero["significant"]
    near = effect(analyze_table(TABLE.assign(y=TABLE.y - TABLE.y[TABLE.arm == "a"].mean() + 0.01)))
    assert near["ci_low"] is not None
    assert near["lift_low"] is None
    assert "standard error is too large" in near["reason"]


def test_a_text_covariate_becomes_dummies_with_a_level_for_gaps():
    table = TABLE.assign(band=pd.cut(TABLE.x, [-1, 0, 1, 9], labels=["low", "it's mid", "high"]).astype(object))
    dummies = pd.get_dummies(table.band, dtype=float).set_axis([*"pqr"], axis=1)
    expected = smf.ols("y ~ arm * (center(p) + center(q) + center(r))", table.join(dummies)).fit().params["arm[T.b]"]
    assert effect(analyze_table(table, {"y": {"column": "y", "covariates": ["band"]}}))["effect"] == approx(expected)


def test_the_estimator_key_picks_the_headline():
    document = analyze_table(TABLE, {"y": {"column": "y", "covariates": ["x"], "estimator": "plain"}})
    assert [(row["estimator"], row["headline"]) for row in document["effects"]] == [
        ("plain", True),
        ("adjusted", False),
    ]
    assert effect(document, estimator="adjusted")["q_value"] is None


def test_a_percentile_cap_is_of_the_values_that_are_not_zero():
    y = np.where(np.arange(4000) < 40, np.arange(4000) + 1.0, 0)
    document = analyze_table(unit_table(4000).assign(y=y), {"y": {"column": "y", "cap": "p90"}})
    assert (document["metrics"][0]["cap"], document["metrics"][0]["capped_units"]) == (approx(36.1), 4)


@pytest.mark.slow
@settings(max_examples=8)
@given(seed=st.integers(0, 99), shift=st.sampled_from([0, -50, 1e9]), scale=st.sampled_from([1, 1e-3, 1e6]))
def test_row_order_shift_and_scale_change_nothing_that_they_should_not(seed, shift, scale):
    expected = effect(analyze_table(TABLE, ADJUSTED))
    moved = TABLE.sample(frac=1, random_state=seed).assign(y=lambda t: (t.y + shift) * scale, x=lambda t: t.x + shift)
    found = effect(analyze_table(moved, ADJUSTED))
    assert (found["effect"], found["se"]) == approx((expected["effect"] * scale, expected["se"] * scale), rel=1e-5)


@pytest.mark.parametrize("batch_rows", [7, 64])
def test_clusters_may_span_batches(batch_rows, monkeypatch):
    table = TABLE.assign(school=TABLE.arm + (np.sqrt(TABLE.index) // 2).astype(str))
    expected = effect(analyze_table(table, ADJUSTED, {"cluster": "school"}))
    monkeypatch.setattr(duckdb_engine, "BATCH_ROWS", batch_rows)
    monkeypatch.setattr(unit_blocks, "MAX_UNITS", 4 * batch_rows)
    assert effect(analyze_table(table, ADJUSTED, {"cluster": "school"})) == approx(expected)


def on_log(log, metric, as_of=None, **keys):
    metrics = {"y": {"events": "log", "aggregate": "count", **metric}}
    spec = table_spec(metrics, {"id": "id"}, events={"log": {"id": "id", "time": "at"}}, start="2026-03-01", **keys)
    return liftsift.analyze(spec, data={"units": TABLE, "log": log}, as_of=as_of).to_dict()


LOG = pd.DataFrame({"id": TABLE.id[:300], "at": "2026-03-01 12:00"})


def test_a_window_that_has_not_closed_says_so():
    row = effect(on_log(LOG, {"window": "7d"}, as_of="2026-03-02"))
    assert (row["n_control"], row["effect"], row["reason"]) == (0, None, "No unit's conversion window has closed yet.")


def test_weighting_falls_back_when_no_unit_has_a_history():
    document = on_log(LOG, {"estimator": "weighted"}, pre_period="7d")
    assert effect(document)["estimator"] == "adjusted"
    assert effect(document)["se"] == approx(effect(document, estimator="plain")["se"])
    assert "falls back" in check(document, "weighting")["message"]
