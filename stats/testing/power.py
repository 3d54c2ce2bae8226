"""Power, sample size and minimum detectable effect (MDE) for a two-sided test of a lift, by the normal approximation.

The sample size is the product of two factors: the z² that the test requires (`PowerTarget.required_z_squared`), and
the number of units at which the lift equals one standard error (`Design.units_per_z_squared`).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from liftsift.stats.array_types import Floats
from liftsift.stats.testing.sequential import nominal_alpha
from liftsift.stats.testing.skewed_metrics import is_difference_skewed

MAX_LIFT = 100.0
# The required z² for 80% power at a significance level of 5%.
TYPICAL_Z_SQUARED = 7.85
# A unit's relative variance is assumed to stop falling after this many times the longest observed time in the test.
MAX_EXTRAPOLATION = 10.0


@dataclass(frozen=True)
class PowerTarget:
    """A significance level and the power wanted. With `planned_units`, the test is sequential and tuned to them."""

    alpha: float
    power: float
    planned_units: int | None = None

    def required_z_squared(self, units: float) -> float:
        """Return (effect / standard error)² at which the test has the wanted power, at a sample size of `units`."""
        alpha = nominal_alpha(self.alpha, units / self.planned_units) if self.planned_units else self.alpha
        return float(special.ndtri(self.power) - special.ndtri(alpha / 2)) ** 2

    def spare_units(self, units: float, units_per_z_squared: float) -> float:
        """Return by how many `units` exceed the number that gives the wanted power. It is negative if too few."""
        return units - units_per_z_squared * self.required_z_squared(units)

    def units_needed(self, units_per_z_squared: float) -> float:
        """Return the sample size that gives the wanted power, or infinity if none does."""
        return find_zero_crossing(lambda units: self.spare_units(units, units_per_z_squared), 1e-3) or np.inf


@dataclass(frozen=True)
class Design:
    """A metric's variance, and the proportions of all units that go to control and to one treatment.

    `relative_variance` is the variance of one unit's value, after any adjustment, over the squared control mean.
    A lift is assumed to scale the treated units' values. For a 0/1 metric, `control_rate` is set, and a lift changes
    the rate instead. A lift is relative to the absolute mean, so with a `mean_sign` of −1 a rise shrinks the values.
    """

    relative_variance: float
    control_allocation: float
    treatment_allocation: float
    control_rate: float | None = None
    skewness: float = 0.0
    uses_saddlepoint: bool = False
    mean_sign: float = 1.0

    def for_non_inferiority(self) -> Design:
        """Return the design in which to rule out a lift when there is no true change.

        That test scales control's mean by 1 + lift, where a real lift would scale the treatment's values.
        """
        allocations = self.treatment_allocation, self.control_allocation
        return Design(self.relative_variance, *allocations, skewness=self.skewness, mean_sign=self.mean_sign)

    def units_per_z_squared(self, lift: float) -> float:
        """Return the number of units, over all arms of the experiment, at which the lift equals one standard error.

        If the metric's skewness calls for the pooled test as well as Welch's, the larger of their numbers counts. The
        saddlepoint test needs about as many as a test of the log ratio.
        """
        lift *= self.mean_sign
        variance_ratio = (1 + lift) ** 2
        if self.control_rate is not None:
            variance_ratio = (1 + lift) * (1 - self.control_rate * (1 + lift)) / (1 - self.control_rate)
        control, treatment = self.control_allocation, self.treatment_allocation
        scale = self.relative_variance / lift**2
        welch = scale * (1 / control + variance_ratio / treatment)
        pooled = scale * (variance_ratio / control + 1 / treatment)
        units = TYPICAL_Z_SQUARED * welch
        if not is_difference_skewed(self.skewness, units * control, units * treatment):
            return welch
        log_ratio = self.relative_variance * (1 / control + 1 / treatment) / float(np.log1p(max(lift, -0.999))) ** 2
        return min(max(welch, pooled), log_ratio if self.uses_saddlepoint else np.inf)

    @property
    def max_lift(self) -> float:
        """The largest lift that is considered. For a 0/1 metric, it takes the rate to 100%."""
        return MAX_LIFT if self.control_rate is None else 1 / self.control_rate - 1

    def detectable_lift(self, units: float, target: PowerTarget, sign: float = 1.0) -> float | None:
        """Return the smallest lift of a `sign` that `units` detect with the target's power (the MDE), if any."""
        available, largest = units / target.required_z_squared(units), self.max_lift if sign == self.mean_sign else 1.0
        if self.units_per_z_squared(sign * largest) >= available:
            return None
        log_lift = optimize.brentq(
            lambda x: self.units_per_z_squared(sign * np.exp(x)) - available, -80, np.log(largest)
        )
        return sign * float(np.exp(log_lift))


@dataclass(frozen=True, eq=False)
class SampleSizeCurve:
    """How a cumulative metric's `units_per_z_squared` falls with the units' mean days in the test, called their age.

    If each unit acts at its own steady rate, the curve is a / age + b: chance averages out with time, and the
    differences between units do not. That form interpolates between the observed `ages`, and extrapolates beyond them.
    """

    ages: Floats
    values: Floats

    @classmethod
    def from_points(cls, points: Sequence[tuple[float, float]]) -> SampleSizeCurve:
        """Build the curve from (age, units per z²) pairs, in ascending order of age."""
        ages, values = np.array(points, dtype=float).T
        return cls(ages, values)

    def units_per_z_squared(self, age: float) -> float:
        """Return the curve's value at an age, interpolating or extrapolating linearly in 1 / age."""
        ages, values = self.ages, self.values
        if age <= ages[0]:
            return float(values[0] * ages[0] / age)
        if age <= ages[-1]:
            return float(np.interp(-1 / age, -1 / ages, values))
        # Fit a by least squares on the later ages, through the last point. Neither a nor b may be negative.
        is_late = ages >= ages[-1] / 4
        x, y = 1 / ages[is_late] - 1 / ages[-1], values[is_late] - values[-1]
        a = np.clip(x @ y / (x @ x or 1), 0, values[-1] * ages[-1])
        return float(values[-1] - a * (1 / ages[-1] - 1 / min(age, MAX_EXTRAPOLATION * ages[-1])))


def find_zero_crossing(increasing: Callable[[float], float], start: float) -> float | None:
    """Return the first point, from a positive `start` on, at which an increasing function is at least zero.

    Return None if it stays negative.
    """
    if increasing(start) >= 0:
        return start
    for low in start * 2.0 ** np.arange(120):
        if increasing(2 * low) >= 0:
            return float(optimize.brentq(increasing, low, 2 * low))
    return None
