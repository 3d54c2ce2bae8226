"""A test that keeps its false positive rate for a skewed metric in arms of unequal size.

A small arm that happens to miss the large values understates its mean and its variance together, so Welch's test errs
in one direction. The standard error that pools both arms does not shrink then. It fails in the other direction, and
where the small arm truly varies more, but there Welch's test holds. So a significant result must pass both tests.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Comparison
from liftsift.stats.testing.confidence_intervals import HypothesisTest, Interval, WelchTest

# At this skewness of the difference in means, Welch's test rejects about a tenth too often at three standard errors.
MAX_DIFFERENCE_SKEWNESS = 0.05
# Arms whose sizes are within this ratio count as an even split, give or take chance.
MAX_EVEN_RATIO = 1.1


def are_uneven(sizes: Sequence[float]) -> bool:
    """Return whether the arms' sizes differ by more than an even split would give."""
    return max(sizes) > MAX_EVEN_RATIO * min(sizes)


def is_difference_skewed(skewness: float, n_control: float, n_treatment: float) -> bool:
    """Return whether a metric's skewness, in arms of these sizes, skews the difference in means too much for Welch."""
    if not are_uneven((n_control, n_treatment)):
        return False
    n = n_control + n_treatment
    return abs(skewness * (n_control - n_treatment)) / sqrt(n_control * n_treatment * n) > MAX_DIFFERENCE_SKEWNESS


@dataclass(frozen=True)
class WelchAndPooledTest(HypothesisTest):
    """Welch's test and the pooled-variance test together: the larger p-value, and intervals that span both tests'."""

    name = "pooled"

    welch: WelchTest
    pooled: WelchTest

    @property
    def p_value(self) -> float:
        return max(self.welch.p_value, self.pooled.p_value)

    @property
    def effect_is_positive(self) -> bool:
        return self.welch.effect_is_positive

    def effect_interval(self, alpha: float) -> Interval:
        return _span_intervals(self.welch.effect_interval(alpha), self.pooled.effect_interval(alpha))

    def lift_interval(self, alpha: float) -> Interval | None:
        welch, pooled = self.welch.lift_interval(alpha), self.pooled.lift_interval(alpha)
        return _span_intervals(welch, pooled) if welch and pooled else None


def adjust_test_for_skew(
    welch: WelchTest, arms: Sequence[Moments], arm: int, column: int, comparison: Comparison, skewness: float
) -> HypothesisTest:
    """Return Welch's test, combined with the pooled-variance test if the metric's skewness makes it unreliable.

    With skewed data and unequal arms, the two tests err in opposite tails. The arms' sizes are the effective sample
    sizes of `column`. Pooling two arms' variances amounts to scaling each arm's part of the variance by its size over
    the other's. That works for every estimator, and for the lift's confidence interval too.
    """
    n_control, n_treatment = (moments.clusters(column) / moments.unevenness for moments in (arms[0], arms[arm]))
    if not is_difference_skewed(skewness, n_control, n_treatment):
        return welch
    pooled_arms = list(arms)
    for index, factor in ((0, n_control / n_treatment), (arm, n_treatment / n_control)):
        moments = arms[index]
        pooled_arms[index] = replace(
            moments, products=factor * moments.products, cluster_products=factor * moments.cluster_products
        )
    return WelchAndPooledTest(welch, WelchTest.from_comparison(pooled_arms, comparison))


def _span_intervals(first: Interval, second: Interval) -> Interval:
    """Return the smallest interval that contains both."""
    (first_low, first_high), (second_low, second_high) = first, second
    return min(first_low, second_low), max(first_high, second_high)
