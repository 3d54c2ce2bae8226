"""The likelihood-ratio test of two shares, with profile intervals.

A share's variance follows from its mean, so where unequal arms spoil Welch's test, nothing has to be given away for
caution. The signed root of the deviance is close to normal in both tails.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import exp, expm1, log1p, sqrt

from scipy import optimize, special

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import variance_by_arm
from liftsift.stats.estimation.treatment_effects import Comparison
from liftsift.stats.testing.confidence_intervals import Bounds, Inference
from liftsift.stats.testing.p_values import SMALLEST_P

# The smaller arm should have this many of the rarer outcome, for the deviance to be chi-squared.
FEWEST_EXPECTED = 10
# Residuals this much more skewed than the share itself do not behave as a binomial count does.
MOST_EXCESS_SKEWNESS = 1.25
# A tilt is searched for in its logarithm, up to where a share can no longer be told from 0 or 1.
FURTHEST = 30.0


@dataclass(frozen=True)
class Share:
    """`trials` is the size of a binomial sample that would be as precise."""

    value: float
    trials: float

    def deviance(self, truth: float) -> float:
        value, gap = self.value, self.value - truth
        return 2 * self.trials * (value * log1p(gap / truth) + (1 - value) * log1p(-gap / (1 - truth)))

    def lowered(self, slope: float) -> float:
        """The share at which the log likelihood has this slope."""
        if slope < 0:
            return 1 - Share(1 - self.value, self.trials).lowered(-slope)
        tilt = slope / self.trials
        return 2 * self.value / (1 + tilt + sqrt((1 + tilt) ** 2 - 4 * tilt * self.value))

    def scaled(self, slope: float) -> float:
        """The same, for a slope against the share's logarithm."""
        return (self.value * self.trials - slope) / (self.trials - slope)


@dataclass(frozen=True)
class Shares(Inference):
    """At an interval's end the two arms' slopes cancel, so one number traces all the candidates."""

    name = "likelihood"

    control: Share
    treatment: Share

    @classmethod
    def of(cls, arms: Sequence[Moments], arm: int, comparison: Comparison, skewness: float) -> Shares | None:
        """None where values of that skewness, compared in that way, are not two ample binomial samples."""
        control, effect = comparison.control.value, comparison.effect.value
        values, parts = (control, control + effect), variance_by_arm(arms, comparison.difference)
        own = parts[[0, arm]]
        if effect != comparison.difference.value or not own.all() or not all(0 < value < 1 for value in values):
            return None
        variances = (own * parts.sum() / own.sum()).tolist()
        found = cls(*(Share(p, p * (1 - p) / variance) for p, variance in zip(values, variances, strict=True)))
        common, fewest = found._common, min(found.control.trials, found.treatment.trials)
        is_binomial = abs(skewness) * sqrt(common * (1 - common)) <= MOST_EXCESS_SKEWNESS * abs(1 - 2 * common)
        return found if is_binomial and fewest * min(common, 1 - common) >= FEWEST_EXPECTED else None

    @property
    def p_value(self) -> float:
        return max(float(special.chdtrc(1, max(self._deviance(self._common, self._common), 0))), SMALLEST_P)

    @property
    def rises(self) -> bool:
        return self.treatment.value >= self.control.value

    def effect_bounds(self, alpha: float) -> Bounds:
        def bound(falling: Share, rising: Share) -> float:
            def shares(step: float) -> Bounds:
                slope = min(falling.trials, rising.trials) * expm1(step)
                return falling.lowered(slope), rising.lowered(-slope)

            low, high = _end(falling, rising, shares, alpha)
            return high - low

        return -bound(self.treatment, self.control), bound(self.control, self.treatment)

    def lift_bounds(self, alpha: float) -> Bounds:
        def bound(falling: Share, rising: Share) -> float:
            def shares(step: float) -> Bounds:
                slope = falling.value * falling.trials * (1 - exp(-step))
                return falling.scaled(slope), rising.scaled(-slope)

            low, high = _end(falling, rising, shares, alpha)
            return high / low

        return 1 / bound(self.treatment, self.control) - 1, bound(self.control, self.treatment) - 1

    @property
    def _common(self) -> float:
        both = (self.control, self.treatment)
        return sum(each.value * each.trials for each in both) / sum(each.trials for each in both)

    def _deviance(self, control: float, treatment: float) -> float:
        return self.control.deviance(control) + self.treatment.deviance(treatment)


def _end(falling: Share, rising: Share, shares: Callable[[float], Bounds], alpha: float) -> Bounds:
    """The two shares on a path at which the test at this level starts to reject."""
    critical = float(special.chdtri(1, alpha))

    def excess(step: float) -> float:
        low, high = shares(step)
        return falling.deviance(low) + rising.deviance(min(high, 1 - 1e-16)) - critical

    return shares(optimize.brentq(excess, 0, FURTHEST, xtol=1e-15) if excess(FURTHEST) > 0 else FURTHEST)
