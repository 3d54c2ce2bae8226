"""Fisher's exact test for rare events, with the melded confidence intervals that agree with it.

For x events in n trials, a rate's exact lower limit is a quantile of Beta(x, n − x + 1), and its upper limit one of
Beta(x + 1, n − x). Melding combines these two distributions across arms: the lower limit of a difference or ratio is a
quantile of one arm's lower distribution minus, or over, the other arm's upper distribution.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Columns, NotEstimableError
from liftsift.stats.testing.confidence_intervals import HypothesisTest, Interval
from liftsift.stats.testing.p_values import SMALLEST_P

QUADRATURE_POINTS = 121
# This replaces a Beta shape parameter of zero, which stands for a rate of exactly 0 or 1.
MIN_BETA_SHAPE = 1e-12


class _Link(NamedTuple):
    """A scale on which two rates are subtracted, and the largest difference that is searched for on it."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    max_difference: float


_IDENTITY_LINK = _Link(np.positive, np.positive, 1 + 1e-9)
_LOG_LINK = _Link(np.log, np.exp, 600.0)


@dataclass(frozen=True)
class Rate:
    events: int
    trials: int


@dataclass(frozen=True)
class FisherExactTest(HypothesisTest):
    """Fisher's exact test of two event rates. The metric's value is `event_size` times the rate."""

    name = "exact"

    control: Rate
    treatment: Rate
    event_size: float = 1.0

    @classmethod
    def from_moments(cls, pair: Sequence[Moments], columns: Columns, usual_value: int = 0) -> FisherExactTest:
        """Set up the test from control's and a treatment's moments.

        The values must be 0 or 1, of which `usual_value` is the commoner, or else be non-negative and mostly zero.
        The test is exact only for 0s and 1s of independent units. Amounts, and events that come in clusters, count as
        fewer events of one size, with the same total and variance. If there are no events, each cluster is one trial.
        """
        column, sign = columns.outcome, -1 if usual_value else 1
        units = np.array([arm.count(column) for arm in pair])
        totals = units * sign * (np.array([arm.mean[column] for arm in pair]) - usual_value)
        # The average event's size, and the average total in that event's cluster. Both are weighted by size.
        event_size, cluster_total = 1.0, max(arm.cluster_size(column) for arm in pair)
        if totals.sum() > 0:
            event_size, cluster_total = (
                sum(_sum_of_squares(arm, column, usual_value, clustered=clustered) for arm in pair) / totals.sum()
                for clustered in (False, True)
            )
        denominators = units if columns.denominator is None else units * [arm.mean[columns.denominator] for arm in pair]
        if denominators.min() <= 0:
            raise NotEstimableError("The metric's denominator is negative, so its rate of events cannot be tested.")
        denominator_per_unit = denominators.sum() / units.sum()
        trials = np.maximum(np.round(denominators / denominator_per_unit * event_size / cluster_total), 1)
        rare_events = np.clip(np.round(totals / cluster_total), 0, trials)
        events = trials - rare_events if usual_value else rare_events
        control, treatment = (Rate(int(x), int(n)) for x, n in zip(events, trials, strict=True))
        return cls(control, treatment, float(event_size / denominator_per_unit))

    @property
    def p_value(self) -> float:
        """Twice the smaller one-sided p-value of Fisher's exact test."""
        higher, lower = (self.treatment, self.control) if self.effect_is_positive else (self.control, self.treatment)
        all_trials, all_events = higher.trials + lower.trials, higher.events + lower.events
        tail = stats.hypergeom.sf(higher.events - 1, all_trials, all_events, higher.trials)
        return min(max(2 * float(tail), SMALLEST_P), 1.0)

    @property
    def effect_is_positive(self) -> bool:
        return self.treatment.events * self.control.trials >= self.control.events * self.treatment.trials

    def effect_interval(self, alpha: float) -> Interval:
        low, high = self._melded_interval(alpha, _IDENTITY_LINK)
        return self.event_size * low, self.event_size * high

    def lift_interval(self, alpha: float) -> Interval | None:
        if not self.control.events:
            return None
        low, high = self._melded_interval(alpha, _LOG_LINK)
        return float(np.expm1(low)), float(np.expm1(high))

    def _melded_interval(self, alpha: float, link: _Link) -> Interval:
        """Return the confidence interval of link(treatment rate) − link(control rate).

        It is a melded interval: it combines each arm's exact (Clopper-Pearson) interval, and agrees with Fisher's test.
        """
        return (
            _melded_lower_limit(self.treatment, self.control, alpha / 2, link),
            -_melded_lower_limit(self.control, self.treatment, alpha / 2, link),
        )


def _melded_lower_limit(first: Rate, second: Rate, tail: float, link: _Link) -> float:
    """Return the lower confidence limit of link(first rate) − link(second rate), with probability `tail` below it.

    It is a quantile of the difference between the first rate's lower Beta distribution and the second's upper one.
    The numerical integral runs over the narrower of the two, on which the other's distribution function is smooth.
    """
    first_shape = np.maximum([first.events, first.trials - first.events + 1], MIN_BETA_SHAPE)
    second_shape = np.maximum([second.events + 1, second.trials - second.events], MIN_BETA_SHAPE)
    z = np.linspace(-1, 1, QUADRATURE_POINTS) * (4 - special.ndtri(tail))
    weights = special.softmax(-(z**2) / 2)
    first_points, second_points = (link.forward(_beta_quantiles(a, b, z)) for a, b in (first_shape, second_shape))
    first_spread, second_spread = (weights @ np.abs(x - weights @ x) for x in (first_points, second_points))

    def probability_below_minus_tail(difference: float) -> float:
        if second_spread <= first_spread:
            a, b = first_shape
            below = special.betainc(a, b, np.clip(link.inverse(second_points + difference), 0, 1))
        else:
            a, b = second_shape
            below = special.betaincc(a, b, np.clip(link.inverse(first_points - difference), 0, 1))
        return float(weights @ below) - tail

    limit = link.max_difference
    if probability_below_minus_tail(-limit) >= 0:
        return -limit
    return float(optimize.brentq(probability_below_minus_tail, -limit, limit, xtol=1e-15, maxiter=500))


def _beta_quantiles(a: float, b: float, z: Floats) -> Floats:
    """Return a Beta distribution's quantiles at the levels of some z-values. They are above zero."""
    tails = special.ndtr(-np.abs(z))
    quantiles = np.where(z < 0, special.betaincinv(a, b, tails), special.betainccinv(a, b, tails))
    # SciPy gives NaN for some tails below 1e-100, which a sequential test reaches on its first few units.
    return np.asarray(np.maximum(np.where(np.isnan(quantiles), z > 0, quantiles), 1e-300))


def _sum_of_squares(arm: Moments, column: int, usual_value: int, *, clustered: bool) -> float:
    """Return the sum of squares of each unit's distance from the usual value, or of each cluster's total distance."""
    # The moments are centred, so the column that counts the units is used to move the centre to the usual value.
    indices = [column, len(arm.mean) + arm.population[column]]
    weights = np.array([1, arm.mean[column] - usual_value])
    products = arm.cluster_products if clustered else arm.products
    return float(weights @ products[np.ix_(indices, indices)] @ weights)
