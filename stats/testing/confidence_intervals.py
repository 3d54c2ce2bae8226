"""The interface of a hypothesis test with confidence intervals, and the default one: Welch's t-test."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import combine_dof, covariance_of_pair, standard_error, variance_by_arm
from liftsift.stats.estimation.treatment_effects import Comparison
from liftsift.stats.testing.p_values import critical_value, signed_z, two_sided_p

# A lower and an upper limit.
Interval = tuple[float, float]


class HypothesisTest(ABC):
    """A two-sided test of a treatment against control, with confidence intervals that exclude zero when it rejects."""

    name: ClassVar[str]
    """The value of the results' `test` field."""

    @property
    @abstractmethod
    def p_value(self) -> float:
        """The two-sided p-value."""

    @property
    @abstractmethod
    def effect_is_positive(self) -> bool:
        """Whether the treatment's estimate is at least control's."""

    @abstractmethod
    def effect_interval(self, alpha: float) -> Interval:
        """Return the 1 − alpha confidence interval of the absolute effect."""

    @abstractmethod
    def lift_interval(self, alpha: float) -> Interval | None:
        """Return the 1 − alpha confidence interval of the relative lift, or None if there is no bounded one."""

    @property
    def z(self) -> float:
        """The z-value that has the same two-sided p-value, with the sign of the effect."""
        return signed_z(self.p_value, is_positive=self.effect_is_positive)

    def one_sided_p(self, *, rise: bool) -> float:
        """Return the one-sided p-value for an increase if `rise` is true, and for a decrease otherwise."""
        return self.p_value / 2 if self.effect_is_positive == rise else 1 - self.p_value / 2


@dataclass(frozen=True)
class WelchTest(HypothesisTest):
    """Welch's t-test, with Fieller's confidence interval for the lift.

    The baseline is the control mean that the lift divides by. Fieller's interval needs the variance of the baseline's
    relative error (`baseline_variance`), and that error's covariance with the lift (`baseline_covariance`).
    """

    name = "welch"

    t: float
    dof: float
    effect: float
    se: float
    lift: float | None = None
    lift_se: float = 0.0
    baseline_covariance: float = 0.0
    baseline_variance: float = 0.0

    @classmethod
    def from_comparison(cls, arms: Sequence[Moments], comparison: Comparison) -> WelchTest:
        """Run Welch's test on a comparison, whose difference must have a positive variance."""
        difference, effect, lift = comparison.difference, comparison.effect, comparison.lift
        variances = variance_by_arm(arms, difference)
        difference_se = math.sqrt(sum(variances))
        t, dof = difference.value / difference_se, combine_dof(variances, comparison.dof)
        se = difference_se if effect is difference else standard_error(arms, effect)
        if lift is None:
            return cls(t, dof, effect.value, se)
        relative_baseline = comparison.baseline.times(1 / comparison.baseline.value)
        return cls(
            t=t,
            dof=dof,
            effect=effect.value,
            se=se,
            lift=lift.value,
            lift_se=standard_error(arms, lift),
            baseline_covariance=covariance_of_pair(arms, relative_baseline, lift),
            baseline_variance=covariance_of_pair(arms, relative_baseline, relative_baseline),
        )

    @property
    def p_value(self) -> float:
        return two_sided_p(self.t, self.dof)

    @property
    def effect_is_positive(self) -> bool:
        return self.t >= 0

    def effect_interval(self, alpha: float) -> Interval:
        half_width = critical_value(alpha, self.dof) * self.se
        return self.effect - half_width, self.effect + half_width

    def lift_interval(self, alpha: float) -> Interval | None:
        """Return Fieller's confidence interval: the lifts that a t-test at this level does not reject.

        It tends to lift ± t × se, but keeps its coverage where the control mean is noisy, and it excludes zero exactly
        when the test of the difference rejects. It is None if the control mean is not significantly far from zero.
        """
        t_squared = critical_value(alpha, self.dof) ** 2
        # The limits are the roots of a quadratic, with the leading coefficient a.
        a, b = 1 - t_squared * self.baseline_variance, t_squared * self.baseline_covariance
        if self.lift is None or not self.lift_se or a <= 0:
            return None
        root = math.sqrt(b**2 + a * t_squared * self.lift_se**2)
        return float(self.lift - (b + root) / a), float(self.lift - (b - root) / a)
