"""Quantiles, against NumPy's, a definition of mid-quantiles by hand, and resampling."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import median_test

import liftsift
from funnel_shop import AMOUNT, DAY, START, after, asked, store, store_spec, totals
from liftsift.stats.estimation import quantiles
from liftsift.stats.estimation.quantiles import Histogram, LinearisedQuantile
from support import analyze_table, effect

UNITS, LOG = store(3000)
P90 = AMOUNT | {"aggregate": "quantile", "quantile": 0.9}


def histogram(values):
    return Histogram.of(np.array(values, float), np.zeros(len(values), int), np.ones((1, 1)))


def tangent(values, share):
    found = histogram(values)
    return LinearisedQuantile.of(found, found.counts[0], share, len(values))


def mid_quantile(values, share):
    points, counts = np.unique(values, return_counts=True)
    return np.interp(share, (np.cumsum(counts) - counts / 2) / counts.sum(), points)


def levels(row):
    return row["mean_control"], row["mean_treatment"]


def by_arm(rows, measure):
    return [measure(rows[rows.id.map(UNITS.set_index("id").arm) == arm]) for arm in "ab"]


@given(st.lists(st.floats(-1e9, 1e9) | st.integers(-3, 3), min_size=1, max_size=40), st.floats(0.01, 0.99))
def test_scores_average_to_the_quantile(values, share):
    found = tangent(values, share)
    assert min(values) <= found.quantile <= max(values)
    assert found.scored(np.array(values, float)).mean() == approx(found.quantile, abs=1e-9 * max(1, *map(abs, values)))


@pytest.mark.parametrize("centre", [0, 1e9])
def test_few_bins_give_the_same_in_any_order_and_stay_close(centre, monkeypatch):
    monkeypatch.setattr(quantiles, "MAX_BINS", 2000)
    values = centre + np.random.default_rng(0).normal(1, 1, 50_000)
    pieces = [histogram(each) for each in (*np.array_split(values, 7), [])]
    whole, merged = histogram(values), reduce(Histogram.merge, reversed(pieces))
    assert len(whole.low) <= 2000
    for part in ("low", "high", "counts"):
        np.testing.assert_array_equal(getattr(whole, part), getattr(merged, part))
    assert tangent(values, 0.9).quantile - centre == approx(np.quantile(values, 0.9) - centre, abs=2e-3)


@pytest.mark.parametrize("grid", [None, 5])
def test_a_quantile_of_events_has_the_error_of_resampling_units(grid):
    log = LOG.assign(amount=(LOG.amount / grid).round() * grid) if grid else LOG
    row, own, rng = effect(asked(UNITS, log, P90)), after(UNITS, log), np.random.default_rng(0)
    assert levels(row) == approx(by_arm(own, lambda rows: mid_quantile(rows.amount, 0.9)))

    def variance(rows):
        counts = rng.poisson(size=(300, len(UNITS)))[:, rows.id]
        return np.var([mid_quantile(np.repeat(rows.amount.to_numpy(), each), 0.9) for each in counts])

    assert row["se"] == approx(sum(by_arm(own, variance)) ** 0.5, rel=0.15)


@pytest.mark.parametrize("metric", [P90, AMOUNT | {"quantile": 0.75}])
def test_the_pre_period_narrows_it_and_it_is_in_the_correlated_family(metric):
    document = asked(UNITS, LOG, None, metrics={"y": metric, "sum": AMOUNT}, pre_period="4d")
    plain, adjusted = effect(document, estimator="plain"), effect(document)
    assert adjusted["estimator"] == "adjusted"
    assert adjusted["se"] < 0.95 * plain["se"]
    assert 0.3 < document["testing"]["correlation"][0][1] < 0.95
    if metric is not P90:
        assert levels(plain) == approx(totals(UNITS, LOG).groupby(UNITS.arm).agg(np.quantile, 0.75, method="hazen"))


def test_open_windows_are_left_out():
    own = after(UNITS, LOG)
    own = own[(own["at"] < own.seen + 3 * DAY) & (own.seen + 3 * DAY <= START + 6 * DAY)]
    row = effect(asked(UNITS, LOG, P90 | {"window": "3d"}, as_of="2026-03-06"))
    assert levels(row) == approx(by_arm(own, lambda rows: mid_quantile(rows.amount, 0.9)))


def test_a_ramp_does_not_move_a_median():
    units, log = store(12_000, treated=lambda day: np.where(day < 3, 0.15, 0.6))
    naive = totals(units, log).groupby(units.arm).median().diff()["b"]
    row = effect(asked(units, log, AMOUNT | {"quantile": 0.5}))
    assert abs(row["effect"]) < 2 * row["se"] < abs(naive) / 2


def test_a_median_within_a_spike_is_that_value_and_is_not_tested():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": ["a", "b"] * 5000, "y": rng.gamma(2, 20, 10_000) * (rng.random(10_000) < 0.2)})
    row = effect(analyze_table(table, {"y": {"column": "y", "quantile": 0.5, "role": "guardrail", "margin": 0.1}}))
    assert (levels(row), row["p_value"], "tied at the quantile" in row["reason"]) == ((0, 0), None, True)


@pytest.mark.parametrize(("zeros", "found"), [((0.47, 0.52), False), ((0.52, 0.47), False), ((0.45, 0.65), True)])
def test_a_median_beside_a_gap_is_tested_as_mood_would(zeros, found):
    def spend(size, share):
        return np.r_[np.zeros(round(size * share)), np.linspace(200, 900, round(size * (1 - share)))]

    a, b = spend(2000, zeros[0]), spend(200, zeros[1])
    table = pd.DataFrame({"arm": ["a"] * 2000 + ["b"] * 200, "y": np.r_[a, b]})
    row = effect(analyze_table(table, {"y": {"column": "y", "quantile": 0.5}}))
    assert abs(row["effect"]) > 200
    assert (row["p_value"] < 0.05, median_test(a, b).pvalue < 0.05) == (found, found)


def test_a_thin_tail_and_subgroups_get_a_reason():
    table = UNITS.assign(y=totals(UNITS, LOG), plan=UNITS.id % 2)
    document = analyze_table(table, {"y": {"column": "y", "quantile": "99.9%"}}, segments=["plan"], factors=["plan"])
    assert "on one side of the quantile" in effect(document)["reason"]
    assert all("quantile" in row["reason"] for row in document["subgroups"] + document["factors"])


@pytest.mark.slow
def test_planning_takes_quantiles_and_funnels():
    funnel = {"funnel": [{"events": "log", "where": "kind = 'view'"}, {"events": "log", "where": "kind = 'pay'"}]}
    spec, data = store_spec(None, metrics={"y": P90, "f": funnel}), {"units": UNITS, "log": LOG}
    row = effect(liftsift.analyze(spec, data=data).to_dict())
    planned = liftsift.power(spec, data=data, units_per_day=300).estimators.set_index("metric")
    assert planned.detectable_lift["y"] == approx(3.08 * row["lift_se"], rel=0.2)
    assert planned.days_needed.notna().all()
    tried = liftsift.aa(spec, data=data, splits=200).estimators.set_index("metric")
    assert tried.false_positive_rate.between(0.01, 0.1).all()
    assert "density at the quantile" in tried.reason["y"]


@pytest.mark.parametrize(("probability", "pick"), [(0.99, "max"), (0.01, "min")])
@pytest.mark.parametrize("of_events", [False, True])
def test_a_quantile_beyond_a_variants_few_values_is_the_outermost_one(probability, pick, of_events):
    own = after(UNITS, LOG).drop_duplicates("id")
    log = own.assign(arm=own.id.map(UNITS.set_index("id").arm)).groupby("arm").head(40)
    metric = {"aggregate": "quantile"} if of_events else {"aggregate": "max", "missing": "drop"}
    row = effect(asked(UNITS, log[list(LOG)], AMOUNT | metric | {"quantile": probability}))
    assert [row["mean_control"], row["mean_treatment"]] == approx(log.groupby("arm").amount.agg(pick).tolist())
    assert of_events or (row["n_control"], row["n_treatment"]) == (40, 40)
    assert "fewer than 10 values" in row["reason"]
