"""The power of a two-sided test of a lift, by the normal approximation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

LARGEST_LIFT = 100.0


@dataclass(frozen=True)
class Design:
    """`noise` is the variance of one unit's value, after any adjustment, over the squared control mean.

    A lift scales the treated units' values. If the metric is a `proportion` of that size, it changes their rate.
    """

    noise: float
    control_share: float
    treatment_share: float
    alpha: float
    proportion: float | None = None

    def units_needed(self, lift: float, power: float) -> float:
        """Over all arms, of which the two shares may be only a part."""
        growth = (1 + lift) ** 2
        if self.proportion is not None:
            growth = (1 + lift) * (1 - self.proportion * (1 + lift)) / (1 - self.proportion)
        variance = self.noise * (1 / self.control_share + growth / self.treatment_share)
        return float(variance * ((special.ndtri(power) - special.ndtri(self.alpha / 2)) / lift) ** 2)

    @property
    def largest_lift(self) -> float:
        return LARGEST_LIFT if self.proportion is None else 1 / self.proportion - 1

    def detectable_lift(self, units: float, power: float) -> float | None:
        """The smallest rise that is found with this power, or None if no rise is."""
        if self.units_needed(self.largest_lift, power) >= units:
            return None
        logarithm = optimize.brentq(
            lambda x: self.units_needed(np.exp(x), power) - units, -80, np.log(self.largest_lift)
        )
        return float(np.exp(logarithm))
