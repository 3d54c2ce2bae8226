"""The likelihood-ratio test of two proportions, with profile-likelihood confidence intervals.

A proportion's variance follows from its mean. So where unequal arms make Welch's test unreliable, this test needs no
conservative standard error, and loses no power. The signed root of its deviance is close to normal in both tails.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import exp, expm1, log1p, sqrt

import numpy as np
from scipy import optimize, special

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import variance_by_arm
from liftsift.stats.estimation.treatment_effects import Comparison
from liftsift.stats.testing.confidence_intervals import HypothesisTest, Interval
from liftsift.stats.testing.p_values import SMALLEST_P

# The smaller arm must expect this many of the rarer outcome, for the deviance to be chi-squared.
MIN_EXPECTED_COUNT = 10
# Residuals with more than this many times a 0/1 variable's skewness do not behave like a binomial count.
MAX_SKEWNESS_RATIO = 1.25
# The search for a confidence limit uses a logarithmic step. Beyond this, a proportion cannot be told from 0 or 1.
MAX_STEP = 30.0


@dataclass(frozen=True)
class Proportion:
    """An estimated proportion. `trials` is its effective sample size: that of a binomial sample as precise."""

    value: float
    trials: float

    def deviance(self, p: float) -> float:
        """Return the binomial deviance of this estimate from a true proportion p."""
        error = self.value - p
        return 2 * self.trials * (self.value * log1p(error / p) + (1 - self.value) * log1p(-error / (1 - p)))

    def solve_score(self, score: float) -> float:
        """Return the p at which the log-likelihood's derivative with respect to p equals `score`."""
        if score < 0:
            return 1 - Proportion(1 - self.value, self.trials).solve_score(-score)
        s = score / self.trials
        return 2 * self.value / (1 + s + sqrt((1 + s) ** 2 - 4 * s * self.value))

    def solve_log_score(self, score: float) -> float:
        """Return the p at which the log-likelihood's derivative with respect to log(p) equals `score`."""
        return (self.value * self.trials - score) / (self.trials - score)


@dataclass(frozen=True)
class LikelihoodRatioTest(HypothesisTest):
    """The likelihood-ratio test (G-test) of two proportions."""

    name = "likelihood"

    control: Proportion
    treatment: Proportion

    @classmethod
    def from_comparison(
        cls, arms: Sequence[Moments], arm: int, comparison: Comparison, skewness: float
    ) -> LikelihoodRatioTest | None:
        """Set up the test for a 0/1 metric, or return None if the arms do not behave like two large binomial samples.

        That rules out a weighted estimate, too few of either outcome, and residuals that are too skewed.
        """
        control, effect = comparison.control.value, comparison.effect.value
        rates = (control, control + effect)
        variances = np.array(variance_by_arm(arms, comparison.difference))
        pair_variances = variances[[0, arm]]
        if effect != comparison.difference.value or not pair_variances.all() or not all(0 < p < 1 for p in rates):
            return None
        # Any variance that comes from the other arms is spread over these two.
        scaled = (pair_variances * variances.sum() / pair_variances.sum()).tolist()
        test = cls(*(Proportion(p, p * (1 - p) / variance) for p, variance in zip(rates, scaled, strict=True)))
        p, n = test._pooled_rate, min(test.control.trials, test.treatment.trials)
        # After regression adjustment, an arm's variance rests on the few units that its covariates mispredict.
        units = comparison.dof[[0, arm]] + 1
        unexplained = np.average(units / [test.control.trials, test.treatment.trials], weights=units)
        n = min(n, units.min() * min(unexplained, 1))
        is_binomial = abs(skewness) * sqrt(p * (1 - p)) <= MAX_SKEWNESS_RATIO * abs(1 - 2 * p)
        return test if is_binomial and n * min(p, 1 - p) >= MIN_EXPECTED_COUNT else None

    @property
    def p_value(self) -> float:
        deviance = self.control.deviance(self._pooled_rate) + self.treatment.deviance(self._pooled_rate)
        return max(float(special.chdtrc(1, max(deviance, 0))), SMALLEST_P)

    @property
    def effect_is_positive(self) -> bool:
        return self.treatment.value >= self.control.value

    def effect_interval(self, alpha: float) -> Interval:
        return (
            -_upper_limit_of_difference(self.control, self.treatment, alpha),
            _upper_limit_of_difference(self.treatment, self.control, alpha),
        )

    def lift_interval(self, alpha: float) -> Interval:
        return (
            1 / _upper_limit_of_ratio(self.control, self.treatment, alpha) - 1,
            _upper_limit_of_ratio(self.treatment, self.control, alpha) - 1,
        )

    @property
    def _pooled_rate(self) -> float:
        arms = (self.control, self.treatment)
        return sum(arm.value * arm.trials for arm in arms) / sum(arm.trials for arm in arms)


def _upper_limit_of_difference(first: Proportion, second: Proportion, alpha: float) -> float:
    """Return the upper profile-likelihood confidence limit of first − second."""

    def profile(step: float) -> tuple[float, float]:
        """Return the maximum-likelihood proportions for a fixed difference, which grows with `step`.

        At that constrained maximum, the slopes of the arms' log-likelihoods (their scores) are equal and opposite.
        """
        score = min(second.trials, first.trials) * expm1(step)
        return first.solve_score(-score), second.solve_score(score)

    p_first, p_second = _find_profile_limit(first, second, profile, alpha)
    return p_first - p_second


def _upper_limit_of_ratio(first: Proportion, second: Proportion, alpha: float) -> float:
    """Return the upper profile-likelihood confidence limit of first / second."""

    def profile(step: float) -> tuple[float, float]:
        """Return the maximum-likelihood proportions for a fixed ratio, which grows with `step`.

        At that constrained maximum, the arms' scores with respect to the log proportion are equal and opposite.
        """
        score = second.value * second.trials * (1 - exp(-step))
        return first.solve_log_score(-score), second.solve_log_score(score)

    p_first, p_second = _find_profile_limit(first, second, profile, alpha)
    return p_first / p_second


def _find_profile_limit(
    first: Proportion, second: Proportion, profile: Callable[[float], tuple[float, float]], alpha: float
) -> tuple[float, float]:
    """Return the two proportions at which the likelihood-ratio test starts to reject, along a profile path.

    `profile` gives the estimates at a step of 0. As the step grows, it raises the first and lowers the second.
    """
    critical = float(special.chdtri(1, alpha))

    def excess_deviance(step: float) -> float:
        p_first, p_second = profile(step)
        return second.deviance(p_second) + first.deviance(min(p_first, 1 - 1e-16)) - critical

    if excess_deviance(MAX_STEP) > 0:
        return profile(optimize.brentq(excess_deviance, 0, MAX_STEP, xtol=1e-15))
    return profile(MAX_STEP)
