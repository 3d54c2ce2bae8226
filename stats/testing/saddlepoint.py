"""A saddlepoint approximation to the permutation test, for a skewed metric in arms of unequal size.

Under random assignment, one arm's total is a sum of values that each joined it by chance. The values are replaced by a
few equal large ones and a normal remainder, with the same first four moments. The tail of that sum is then read off its
cumulant generating function, by Barndorff-Nielsen's r*. The null hypothesis is that both arms have one distribution, so
the test can reject too often if the means are equal and the small arm varies much more.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.stats.estimation.delta_method import combine_dof, variance_by_arm
from liftsift.stats.estimation.treatment_effects import Comparison
from liftsift.stats.testing.confidence_intervals import HypothesisTest, Interval
from liftsift.stats.testing.p_values import SMALLEST_P, critical_value, two_sided_p

# Within this many standard deviations of the centre, r* is numerically unstable, and the p-value is taken as 1.
CENTRE = 0.05
# A confidence limit further than this from the estimate, in log ratio, counts as unbounded.
MAX_LOG_RATIO = 12.0


def permutation_p_value(control: Shape, treatment: Shape) -> float:
    """Approximate the two-sided p-value of the permutation test of two arms' means."""
    both = control.merge(treatment)
    p, scale = treatment.count / both.count, math.sqrt(both.squares)
    observed = control.count * p * (treatment.mean - control.mean) / scale
    if abs(observed) < CENTRE * math.sqrt(p * (1 - p)):
        return 1.0
    third, fourth = both.cubes / scale**3, both.fourths / both.squares / both.squares
    # So many large values of this size have the third and fourth moments, and leave this much to the normal part.
    large_values, size = third**4 / fourth**3, fourth / third if third else 0.0
    normal_variance = p * (1 - p) * max(1 - third**2 / fourth, 1e-12)
    log_odds = math.log(p / (1 - p))

    def first_derivative(t: float) -> float:
        return large_values * size * (float(special.expit(log_odds + t * size)) - p) + normal_variance * t

    t = optimize.brentq(lambda t: first_derivative(t) - observed, 0, 2 * observed / normal_variance, maxiter=500)
    tilted_p = float(special.expit(log_odds + t * size))
    per_value = math.log(1 - p) + float(np.logaddexp(0, log_odds + t * size)) - p * t * size
    cumulant_function = large_values * per_value + normal_variance * t**2 / 2
    second_derivative = large_values * size**2 * tilted_p * (1 - tilted_p) + normal_variance
    w = math.copysign(math.sqrt(2 * (t * observed - cumulant_function)), t)
    r = w + math.log(t * math.sqrt(second_derivative) / w) / w
    return max(2 * float(special.ndtr(-abs(r))), SMALLEST_P)


@dataclass(frozen=True)
class SaddlepointTest(HypothesisTest):
    """Rejects if the `pooled` test does, or if both the permutation test and Welch's test of the log ratio do.

    The log ratio guards against a small arm that varies more. A confidence interval holds the lifts that are not
    rejected once the treatment's values are divided by 1 + lift.
    """

    name = "saddlepoint"

    pooled: HypothesisTest
    control: Shape
    treatment: Shape

    @classmethod
    def from_comparison(
        cls, pooled: HypothesisTest, arms: Sequence[Moments], arm: int, comparison: Comparison, shapes: Sequence[Shape]
    ) -> SaddlepointTest | None:
        """Set up the test, or return None unless both arms have a positive mean and some variance.

        Means and variances are the estimator's own. Only skewness and kurtosis come from its residuals' `shapes`.
        """
        variances = variance_by_arm(arms, comparison.difference)
        means = {0: comparison.control.value, arm: comparison.control.value + comparison.effect.value}
        if not all(mean > 0 and variances[i] and 0 < shapes[i].fourths < math.inf for i, mean in means.items()):
            return None
        control, treatment = (
            shapes[i].rescaled(mean, variances[i] * shapes[i].count * (shapes[i].count - 1))
            for i, mean in means.items()
        )
        return cls(pooled, control, treatment)

    @cached_property
    def p_value(self) -> float:
        log_ratio_p = two_sided_p(self._log_ratio / self._log_ratio_se, self._dof)
        return min(self.pooled.p_value, max(self._permutation_p_value(0), log_ratio_p))

    @property
    def effect_is_positive(self) -> bool:
        return self.pooled.effect_is_positive

    def effect_interval(self, alpha: float) -> Interval:
        """Return the effects that match the lift's limits, or the pooled test's interval if the lift has none."""
        lifts = self.lift_interval(alpha)
        if lifts:
            return self._effect_at(lifts[0]), self._effect_at(lifts[1])
        (low, high), (low_lift, high_lift) = self.pooled.effect_interval(alpha), self._lift_limits(alpha)
        return (
            max(low, self._effect_at(low_lift)) if low_lift > 0 else low,
            min(high, self._effect_at(high_lift)) if high_lift < 0 else high,
        )

    def lift_interval(self, alpha: float) -> Interval | None:
        pooled_low, pooled_high = self.pooled.lift_interval(alpha) or (-math.inf, math.inf)
        low, high = self._lift_limits(alpha)
        low, high = max(low, pooled_low), min(high, pooled_high)
        contradicts_test = self.p_value <= alpha and low < 0 < high
        return None if low <= -1 or math.isinf(high) or contradicts_test else (low, high)

    @property
    def _log_ratio(self) -> float:
        return math.log1p((self.treatment.mean - self.control.mean) / self.control.mean)

    @property
    def _log_mean_variances(self) -> list[float]:
        return [arm.squares / arm.mean**2 / (arm.count * (arm.count - 1)) for arm in (self.control, self.treatment)]

    @property
    def _log_ratio_se(self) -> float:
        return math.sqrt(sum(self._log_mean_variances))

    @property
    def _dof(self) -> float:
        return combine_dof(self._log_mean_variances, np.array([self.control.count, self.treatment.count]) - 1.0)

    @cached_property
    def _limits_by_alpha(self) -> dict[float, Interval]:
        return {}

    def _permutation_p_value(self, log_ratio: float) -> float:
        scale, treatment = math.exp(-log_ratio), self.treatment
        scaled = treatment.rescaled(scale * treatment.mean, scale**2 * treatment.squares)
        return permutation_p_value(self.control, scaled)

    def _lift_limits(self, alpha: float) -> Interval:
        """Return the lifts at which the permutation and log-ratio tests both start to reject, or infinity."""
        if alpha not in self._limits_by_alpha:
            self._limits_by_alpha[alpha] = self._find_limit(alpha, -1), self._find_limit(alpha, 1)
        return self._limits_by_alpha[alpha]

    def _find_limit(self, alpha: float, direction: int) -> float:
        """Search outwards from the limit of the log-ratio test, counting in standard errors from the estimate."""
        step = direction * self._log_ratio_se

        def excess(distance: float) -> float:
            return math.log(self._permutation_p_value(self._log_ratio + distance * step) / alpha)

        inner = outer = critical_value(alpha, self._dof)
        # Trying a lift of zero first keeps the interval in agreement with the test, even if p is not monotone.
        if (zero := -self._log_ratio / step) > inner and (excess(zero) > 0 or excess(inner) > 0):
            outer = zero
        while abs(outer * step) < MAX_LOG_RATIO and excess(outer) > 0:
            inner, outer = outer, 1.5 * outer
        if abs(outer * step) >= MAX_LOG_RATIO:
            return direction * math.inf
        distance = optimize.brentq(excess, inner, outer, xtol=1e-11) if outer > inner else outer
        return math.expm1(self._log_ratio + distance * step)

    def _effect_at(self, lift: float) -> float:
        """Convert a confidence limit of the lift to one of the effect, by the control mean that this lift implies.

        Its distance from the estimate is widened by as much as this conversion understates the effect's error.
        """
        control, treatment = self.control, self.treatment
        weight, ratio = control.count / (control.count + treatment.count), 1 + lift
        effect = lift * (weight * control.mean + (1 - weight) * treatment.mean / ratio)
        widening = math.sqrt(1 - weight + weight * ratio**2) / (1 - weight + weight * ratio)
        estimate = treatment.mean - control.mean
        limit = estimate + (effect - estimate) * widening
        return limit if limit * lift > 0 else effect
