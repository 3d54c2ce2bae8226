"""The power of a two-sided test of a lift, by the normal approximation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from liftsift.stats.array_types import Floats
from liftsift.stats.testing.sequential import nominal_alpha
from liftsift.stats.testing.skewed_metrics import is_material

LARGEST_LIFT = 100.0
# The `signal` for 80% power at a level of 5%.
USUAL_SIGNAL = 7.85
# A unit's noise is taken to stop falling after this many times the longest time for which it was seen.
FURTHEST = 10.0


@dataclass(frozen=True)
class Target:
    """With `planned_units`, the test is the always-valid one that is tuned to them."""

    alpha: float
    power: float
    planned_units: int | None = None

    def signal(self, units: float) -> float:
        """The square of the number of standard errors that an effect must span, in a test of that many units."""
        level = nominal_alpha(self.alpha, units / self.planned_units) if self.planned_units else self.alpha
        return float(special.ndtri(self.power) - special.ndtri(level / 2)) ** 2

    def units_needed(self, burden: float) -> float:
        return first_reached(lambda units: units - burden * self.signal(units), 1e-3) or np.inf


@dataclass(frozen=True)
class Design:
    """`noise` is the variance of one unit's value, after any adjustment, over the squared control mean.

    A lift scales the treated units' values. If the metric is a `proportion` of that size, it changes their rate.
    Where its `skewness` calls for the pooled error too, the larger of the two counts.
    """

    noise: float
    control_share: float
    treatment_share: float
    proportion: float | None = None
    skewness: float = 0.0

    def burden(self, lift: float) -> float:
        """The units at which the lift is one standard error, over all arms, of which the two may be only a part."""
        growth = (1 + lift) ** 2
        if self.proportion is not None:
            growth = (1 + lift) * (1 - self.proportion * (1 + lift)) / (1 - self.proportion)
        control, treatment, scale = self.control_share, self.treatment_share, self.noise / lift**2
        own, pooled = scale * (1 / control + growth / treatment), scale * (growth / control + 1 / treatment)
        units = USUAL_SIGNAL * own
        return max(own, pooled) if is_material(self.skewness, units * control, units * treatment) else own

    @property
    def largest_lift(self) -> float:
        return LARGEST_LIFT if self.proportion is None else 1 / self.proportion - 1

    def detectable_lift(self, units: float, target: Target) -> float | None:
        """The smallest rise that is found with the target's power, or None if no rise is."""
        most = units / target.signal(units)
        if self.burden(self.largest_lift) >= most:
            return None
        return float(np.exp(optimize.brentq(lambda x: self.burden(np.exp(x)) - most, -80, np.log(self.largest_lift))))


@dataclass(frozen=True, eq=False)
class Fading:
    """A `Design`'s burden against the units' mean time in the test, which rises along `ages`.

    Where units act at steady rates of their own, it is a / age + b: chance averages out with time, and the differences
    between units do not. So that form serves between the ages that were seen, and beyond them.
    """

    ages: Floats
    burdens: Floats

    @classmethod
    def of(cls, points: Sequence[tuple[float, float]]) -> Fading:
        return cls(*np.array(points, dtype=float).T)

    def at(self, age: float) -> float:
        ages, burdens = self.ages, self.burdens
        if age <= ages[0]:
            return float(burdens[0] * ages[0] / age)
        if age <= ages[-1]:
            return float(np.interp(-1 / age, -1 / ages, burdens))
        later = ages >= ages[-1] / 4
        gaps, excess = 1 / ages[later] - 1 / ages[-1], burdens[later] - burdens[-1]
        chance = np.clip(gaps @ excess / (gaps @ gaps or 1), 0, burdens[-1] * ages[-1])
        return float(burdens[-1] - chance * (1 / ages[-1] - 1 / min(age, FURTHEST * ages[-1])))


def first_reached(surplus: Callable[[float], float], start: float) -> float | None:
    """Where a surplus that grows reaches zero, from a positive `start` on. None if it never does."""
    if surplus(start) >= 0:
        return start
    for low in start * 2.0 ** np.arange(120):
        if surplus(2 * low) >= 0:
            return float(optimize.brentq(surplus, low, 2 * low))
    return None
