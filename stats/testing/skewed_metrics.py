"""Tests and intervals that keep their level when a skewed metric meets arms of unequal size.

A small arm that happens to miss the large values understates its mean and its variance together, so Welch's test errs
in one direction. The error pooled over both arms does not shrink then. It fails in the other direction, and where the
small arm truly varies more, but there Welch's holds. So a finding needs both tests.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Comparison
from liftsift.stats.testing.confidence_intervals import Bounds, Inference, Uncertainty

# At this skewness of the difference, Welch's test rejects about a tenth too often at three standard errors.
MOST_SKEWNESS = 0.05
# Arms closer in size than this are an even split, give or take chance.
EVEN = 1.1


def are_uneven(sizes: Sequence[float]) -> bool:
    return max(sizes) > EVEN * min(sizes)


def is_material(skewness: float, control: float, treatment: float) -> bool:
    """Whether values of that skewness, in arms of those sizes, leave the difference of the means too skewed."""
    if not are_uneven((control, treatment)):
        return False
    return abs(skewness * (control - treatment)) / sqrt(control * treatment * (control + treatment)) > MOST_SKEWNESS


@dataclass(frozen=True)
class Pooled(Inference):
    """The larger p-value of two tests, and all that either's interval holds."""

    name = "pooled"

    own: Uncertainty
    pooled: Uncertainty

    @property
    def p_value(self) -> float:
        return max(self.own.p_value, self.pooled.p_value)

    @property
    def rises(self) -> bool:
        return self.own.rises

    def effect_bounds(self, alpha: float) -> Bounds:
        return _hull(self.own.effect_bounds(alpha), self.pooled.effect_bounds(alpha))

    def lift_bounds(self, alpha: float) -> Bounds | None:
        own, pooled = self.own.lift_bounds(alpha), self.pooled.lift_bounds(alpha)
        return _hull(own, pooled) if own and pooled else None


def allowing_for_skew(
    own: Uncertainty, arms: Sequence[Moments], arm: int, column: int, comparison: Comparison, skewness: float
) -> Inference:
    """`own` itself, unless values of that skewness in the population of `column` would spoil it.

    Pooling the variances of two arms comes to scaling each one's share of the error by its size over the other's. That
    needs no formula for each estimator, and Fieller's interval then pools the arms as if the lift on trial were true.
    """
    control, treatment = (each.clusters(column) / each.unevenness for each in (arms[0], arms[arm]))
    if not is_material(skewness, control, treatment):
        return own
    pooled = list(arms)
    for index, factor in ((0, control / treatment), (arm, treatment / control)):
        each = arms[index]
        pooled[index] = replace(each, products=factor * each.products, cluster_products=factor * each.cluster_products)
    return Pooled(own, Uncertainty.of(pooled, comparison))


def _hull(first: Bounds, second: Bounds) -> Bounds:
    return min(first[0], second[0]), max(first[1], second[1])
