"""Measures how much more a difference between two arms varies from day to day than independent units would make it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from liftsift.stats.array_types import Floats

# A day needs this many units in each arm for its variance to be trusted.
MIN_UNITS = 30


class Overdispersion(NamedTuple):
    """The `factor` by which the variance exceeds the expected one, from so many `days`."""

    factor: float
    days: int
    p_value: float

    def extra_standard_errors(self, alpha: float) -> float:
        """Return by how many standard errors a confidence interval widens on each side if days are the units."""
        by_days = self.factor**0.5 * special.stdtrit(self.days - 1, 1 - alpha / 2)
        return float(by_days - special.ndtri(1 - alpha / 2))


def measure_overdispersion(units: Floats, means: Floats, squares: Floats) -> Overdispersion | None:
    """Compare the days by Cochran's Q. Each argument is days × 2 arms, and `squares` are about each day's mean.

    The arms' ratio is taken as constant, so that a swing which they share does not count.
    """
    usable = (units.min(axis=1) >= MIN_UNITS) & (squares.sum(axis=1) > 0)
    units, means, variance = (
        units[usable],
        means[usable],
        (squares.sum(axis=1) / np.maximum(units.sum(axis=1), 1))[usable],
    )
    if len(units) < 3:
        return None
    totals = units.min(axis=1) @ means
    ratio = totals[1] / totals[0] if totals.min() > 0 else 1.0
    gaps, precision = means[:, 1] - ratio * means[:, 0], 1 / (variance * (1 / units[:, 1] + ratio**2 / units[:, 0]))
    q = float(precision @ (gaps - np.average(gaps, weights=precision)) ** 2)
    return Overdispersion(q / (len(units) - 1), len(units), float(special.chdtrc(len(units) - 1, q)))
