import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, stats

from liftsift.stats.testing.two_proportions import LikelihoodRatioTest, Proportion
from support import analyze_table, effect

COUNTS = st.tuples(st.integers(1, 199), st.integers(1, 1799))


def shares(control, treatment):
    return LikelihoodRatioTest(Proportion(control / 200, 200), Proportion(treatment / 1800, 1800))


@given(counts=COUNTS)
def test_the_p_value_is_the_g_tests(counts):
    table = [[counts[0], 200 - counts[0]], [counts[1], 1800 - counts[1]]]
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").pvalue
    assert shares(*counts).p_value == approx(expected, rel=1e-6, abs=1e-300)


@given(counts=COUNTS, alpha=st.sampled_from([1e-6, 0.05, 0.4]))
def test_each_bound_is_where_a_searched_profile_reaches_the_critical_value(counts, alpha):
    def deviance(treated, low, high):
        def at(control):
            return -2 * stats.binom.logpmf(counts, [200, 1800], [control, treated(control)]).sum()

        best = -2 * stats.binom.logpmf(counts, [200, 1800], np.divide(counts, [200, 1800])).sum()
        span = np.log([max(low, 1e-15), min(high, 1)])
        return optimize.minimize_scalar(lambda x: at(np.exp(x)), bounds=span, options={"xatol": 1e-12}).fun - best

    found, critical = shares(*counts), approx(stats.chi2.isf(alpha, 1), rel=1e-3)
    for gap, lift in zip(found.effect_interval(alpha), found.lift_interval(alpha), strict=True):
        assert deviance(lambda p, gap=gap: p + gap, -gap, 1 - gap) == critical
        assert deviance(lambda p, lift=lift: p * (1 + lift), 0, 1 / (1 + lift)) == critical
    for low, high in (found.effect_interval(alpha), found.lift_interval(alpha)):
        assert (not low <= 0 <= high) == (found.p_value < alpha)


@pytest.mark.parametrize("level", [0.05, 0.002])
def test_both_tails_keep_their_level_summed_over_every_outcome(level):
    small, large = np.arange(1, 60), np.arange(70, 320)
    chances = np.outer(stats.binom.pmf(small, 200, 0.1), stats.binom.pmf(large, 1800, 0.1))
    z = np.array([[shares(a, b).z for b in large] for a in small])
    for sign in (1, -1):
        assert chances[sign * z > stats.norm.isf(level / 2)].sum() == approx(level / 2, rel=0.25)


def test_only_a_plain_enough_share_gets_it():
    rng = np.random.default_rng(0)
    had = rng.random(8000) < 0.1
    table = pd.DataFrame({"arm": ["a"] * 800 + ["b"] * 7200, "x": 1 * had, "shop": np.arange(8000) // 4})
    table = table.assign(y=1 * (had | (rng.random(8000) < 0.01)), few=1 * (np.arange(8000) % 125 == 0))
    assert effect(analyze_table(table))["test"] == "likelihood"
    assert effect(analyze_table(table, {"y": {"column": "y", "covariates": ["x"]}}))["test"] == "pooled"
    assert effect(analyze_table(table, {"y": {"column": "few"}}))["test"] == "pooled"
    assert effect(analyze_table(table, units={"cluster": "shop"}))["test"] == "pooled"
