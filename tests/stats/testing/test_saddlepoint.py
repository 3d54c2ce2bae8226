from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.stats.estimation.treatment_effects import Columns, compare
from liftsift.stats.testing.confidence_intervals import WelchTest
from liftsift.stats.testing.saddlepoint import SaddlepointTest, permutation_p_value
from liftsift.stats.testing.skewed_metrics import adjust_test_for_skew
from support import moments


def sparse(rng, size, rate=0.05):
    return (rng.random(size) < rate) * rng.lognormal(3, 1, size)


def saddlepoint_test(control, treatment):
    arms = [moments(control), moments(treatment)]
    comparison = compare(arms, 1, Columns(0))
    pooled = adjust_test_for_skew(WelchTest.from_comparison(arms, comparison), arms, 1, 0, comparison, 100)
    return SaddlepointTest.from_comparison(pooled, arms, 1, comparison, [Shape.of(control), Shape.of(treatment)])


def test_fourth_moments_merge_and_follow_from_power_sums():
    values = np.random.default_rng(0).lognormal(size=500)
    merged = reduce(Shape.merge, map(Shape.of, np.split(1e6 + values, [1, 30, 400])))
    summed = Shape.from_power_sums([np.sum((values - 1) ** power) for power in range(5)])
    for shape in (merged, summed):
        assert [shape.squares, shape.cubes, shape.fourths] == approx(500 * stats.moment(values, [2, 3, 4]), rel=1e-8)


@pytest.mark.parametrize("tail", [0.005, 0.025, 0.975, 0.995])
def test_tails_match_those_of_shuffling_where_the_normal_ones_do_not(tail):
    rng = np.random.default_rng(0)
    values = sparse(rng, 4000, 0.1)
    draws = [rng.choice(4000, 400, replace=False) for _ in range(20_000)]
    small = draws[np.argsort([values[rows].sum() for rows in draws])[int(tail * len(draws))]]
    p_value = permutation_p_value(Shape.of(values[small]), Shape.of(np.delete(values, small)))
    assert 0.7 < p_value / (2 * min(tail, 1 - tail)) < 1.7


@given(
    st.integers(0, 10**6), st.sampled_from([0.2, 0.6, 1, 1.8, 6]), st.booleans(), st.sampled_from([0.001, 0.05, 0.4])
)
def test_intervals_hold_the_estimate_and_agree_with_the_test(seed, ratio, small_control, alpha):
    rng = np.random.default_rng(seed)
    control, treatment = (sparse(rng, size) for size in ((300, 2700) if small_control else (2700, 300)))
    test = saddlepoint_test(control, ratio * treatment)
    effect = ratio * treatment.mean() - control.mean()
    for interval, estimate in (
        (test.effect_interval(alpha), effect),
        (test.lift_interval(alpha), effect / control.mean()),
    ):
        if interval:
            assert interval[0] < estimate < interval[1]
            assert (interval[0] < 0 < interval[1]) == (test.p_value > alpha)
    assert test.p_value <= test.pooled.p_value


def test_a_lift_at_its_confidence_limit_has_a_p_value_of_alpha():
    rng = np.random.default_rng(1)
    control, treatment = sparse(rng, 500), 2 * sparse(rng, 4500)
    low, _ = saddlepoint_test(control, treatment).lift_interval(0.05)
    assert saddlepoint_test(control, treatment / (1 + low)).p_value == approx(0.05, rel=1e-6)


def test_the_scale_does_not_matter_and_a_mean_below_zero_has_no_such_test():
    rng = np.random.default_rng(1)
    control, treatment = sparse(rng, 500), 2 * sparse(rng, 4500)
    p_values = [saddlepoint_test(scale * control, scale * treatment).p_value for scale in (1, 1e-30, 1e30)]
    assert p_values == approx([p_values[0]] * 3)
    assert saddlepoint_test(control - 100, treatment) is None
