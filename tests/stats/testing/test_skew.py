import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from liftsift.stats.estimation.treatment_effects import Columns, compare
from liftsift.stats.testing.confidence_intervals import WelchTest
from liftsift.stats.testing.skewed_metrics import adjust_test_for_skew
from support import moments


def both_tests(control, treatment, columns=None, skewness=10):
    arms = [moments(*np.atleast_2d(each)) for each in (control, treatment)]
    comparison = compare(arms, 1, columns or Columns(0))
    own = WelchTest.from_comparison(arms, comparison)
    return own, adjust_test_for_skew(own, arms, 1, 0, comparison, skewness)


@given(seed=st.integers(0, 1000), sizes=st.sampled_from([(400, 3600), (3600, 400), (1000, 2000)]))
def test_the_p_value_is_the_larger_of_welchs_and_students(seed, sizes):
    control, treatment = (np.random.default_rng([seed, size]).lognormal(0, 1.5, size) for size in sizes)
    welch, student = (stats.ttest_ind(treatment, control, equal_var=each) for each in (False, True))
    _, found = both_tests(control, treatment)
    assert found.name == "pooled"
    assert abs(found.z) == approx(min(abs(welch.statistic), abs(student.statistic)), rel=0.02)
    low, high = found.effect_interval(0.05)
    assert high - low == approx(max(np.ptp(each.confidence_interval()) for each in (welch, student)), rel=0.01)


@given(seed=st.integers(0, 1000), alpha=st.sampled_from([0.01, 0.05, 0.3]))
def test_intervals_leave_out_zero_just_when_the_test_rejects(seed, alpha):
    rng = np.random.default_rng(seed)
    _, found = both_tests(rng.lognormal(0, 1, 300), 1.15 * rng.lognormal(0, 1, 2700))
    for low, high in (found.effect_interval(alpha), found.lift_interval(alpha)):
        assert (not low <= 0 <= high) == (found.p_value < alpha)


@pytest.mark.parametrize(("sizes", "skewness"), [((1000, 1050), 30), ((400, 3600), 0.5), ((40_000, 360_000), 10)])
def test_even_arms_mild_skew_and_large_samples_keep_welchs_test(sizes, skewness):
    own, found = both_tests(*(np.random.default_rng(0).normal(size=size) for size in sizes), skewness=skewness)
    assert found is own


@pytest.mark.slow
@pytest.mark.parametrize("columns", [Columns(0), Columns(0, 1), Columns(0, None, (2,))], ids=["mean", "ratio", "lin"])
def test_the_far_tail_keeps_its_level_where_welchs_does_not(columns):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(1200):
        visits, before = 1 + rng.poisson(1, 3000), rng.gamma(2, size=3000)
        values = np.array([before * (rng.random(3000) < 0.05) * rng.lognormal(3, 1, 3000), visits, before])
        p_values.append([each.p_value for each in both_tests(values[:, :300], values[:, 300:], columns)])
    welch, guarded = np.mean(np.array(p_values) <= 0.01, axis=0)
    assert welch > 0.03
    assert guarded <= 0.01
