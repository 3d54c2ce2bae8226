"""Fisher's exact test for rare events, with the melded intervals that agree with it.

A rate's lower limit is a quantile of Beta(x, n − x + 1), and its upper limit one of Beta(x + 1, n − x). The lower limit
of a difference or ratio is the quantile of one arm's lower distribution less, or over, the other's upper distribution.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Columns, NotEstimableError
from liftsift.stats.testing.confidence_intervals import Bounds, Inference
from liftsift.stats.testing.p_values import SMALLEST_P

Link = Callable[[Floats], Floats]

POINTS = 121
# A shape of zero stands for a rate of exactly 0 or 1.
LEAST_SHAPE = 1e-12
LARGEST_LOG_RATIO = 600.0


@dataclass(frozen=True)
class Rate:
    events: int
    trials: int


@dataclass(frozen=True)
class Exact(Inference):
    """The metric's value is `size` times a rate."""

    name = "exact"

    control: Rate
    treatment: Rate
    size: float = 1.0

    @classmethod
    def of(cls, pair: Sequence[Moments], columns: Columns, usual: int = 0) -> Exact:
        """For control and a treatment whose values are 0 or 1, or else not negative and `usual`ly zero.

        Only 0s and 1s of independent units are tested exactly. Amounts, and events that come in clusters, count as
        fewer events of one size, which have the same total and the same variance. With none, a cluster is one trial.
        """
        column, sign = columns.outcome, 1 - 2 * usual
        counts = np.array([each.count(column) for each in pair])
        totals = counts * sign * (np.array([each.mean[column] for each in pair]) - usual)
        size, clump = 1.0, max(each.cluster_size(column) for each in pair)
        if totals.sum() > 0:
            size, clump = (
                sum(_squares(each, column, usual, clustered=clustered) for each in pair) / totals.sum()
                for clustered in (False, True)
            )
        exposure = counts if columns.denominator is None else counts * [each.mean[columns.denominator] for each in pair]
        if exposure.min() <= 0:
            raise NotEstimableError("The denominator is negative.")
        per_unit = exposure.sum() / counts.sum()
        trials = np.maximum(np.round(exposure / per_unit * size / clump), 1)
        events = np.clip(np.round(totals / clump), 0, trials)
        control, treatment = (Rate(int(n - x if usual else x), int(n)) for x, n in zip(events, trials, strict=True))
        return cls(control, treatment, float(size / per_unit))

    @property
    def p_value(self) -> float:
        """Twice the smaller one-sided p-value."""
        more, fewer = (self.treatment, self.control) if self.rises else (self.control, self.treatment)
        tail = stats.hypergeom.sf(more.events - 1, more.trials + fewer.trials, more.events + fewer.events, more.trials)
        return min(max(2 * float(tail), SMALLEST_P), 1.0)

    @property
    def rises(self) -> bool:
        return self.treatment.events * self.control.trials >= self.control.events * self.treatment.trials

    def effect_bounds(self, alpha: float) -> Bounds:
        low, high = self._bounds(alpha, np.positive, np.positive, 1 + 1e-9)
        return self.size * low, self.size * high

    def lift_bounds(self, alpha: float) -> Bounds | None:
        if not self.control.events:
            return None
        low, high = self._bounds(alpha, np.log, np.exp, LARGEST_LOG_RATIO)
        return float(np.expm1(low)), float(np.expm1(high))

    def _bounds(self, alpha: float, link: Link, inverse: Link, reach: float) -> Bounds:
        """Of link(the treatment's rate) − link(control's), which is within ± `reach`."""
        low, high = (
            _lower_limit(*rates, alpha / 2, link, inverse, reach)
            for rates in ((self.treatment, self.control), (self.control, self.treatment))
        )
        return low, -high


def _lower_limit(first: Rate, second: Rate, tail: float, link: Link, inverse: Link, reach: float) -> float:
    """The integral runs over the narrower of the two distributions, on which the other's is smooth."""
    shapes = np.maximum(
        [[first.events, first.trials - first.events + 1], [second.events + 1, second.trials - second.events]],
        LEAST_SHAPE,
    )
    scores = np.linspace(-1, 1, POINTS) * (4 - special.ndtri(tail))
    weights, tails = special.softmax(-(scores**2) / 2), special.ndtr(-np.abs(scores))
    lower, upper = (
        link(
            np.maximum(np.where(scores < 0, special.betaincinv(a, b, tails), special.betainccinv(a, b, tails)), 1e-300)
        )
        for a, b in shapes
    )
    over_upper = weights @ np.abs(upper - weights @ upper) <= weights @ np.abs(lower - weights @ lower)

    def excess(gap: float) -> float:
        if over_upper:
            return (
                float(weights @ special.betainc(shapes[0, 0], shapes[0, 1], np.clip(inverse(upper + gap), 0, 1))) - tail
            )
        return float(weights @ special.betaincc(shapes[1, 0], shapes[1, 1], np.clip(inverse(lower - gap), 0, 1))) - tail

    return -reach if excess(-reach) >= 0 else float(optimize.brentq(excess, -reach, reach, xtol=1e-15, maxiter=500))


def _squares(arm: Moments, column: int, usual: int, *, clustered: bool) -> float:
    """The sum of the squares of each unit's, or each cluster's, total distance from the usual value."""
    places, weights = [column, len(arm.mean) + arm.population[column]], np.array([1, arm.mean[column] - usual])
    return float(weights @ (arm.cluster_products if clustered else arm.products)[np.ix_(places, places)] @ weights)
