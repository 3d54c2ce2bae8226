"""P-values, critical values and q-values for a fixed-horizon test: one analysis, at a planned time."""

from __future__ import annotations

import numpy as np
import scipy  # This loads `scipy.stats` only on first use, which on Spark's executors never comes.
from scipy import special

from liftsift.stats.array_types import Floats

SMALLEST_P = float(np.finfo(float).tiny)


def two_sided_p(t: float, dof: float) -> float:
    """Return the two-sided p-value of a t statistic. It never underflows to zero, which looks like a placeholder."""
    return max(2 * float(special.stdtr(dof, -abs(t))), SMALLEST_P)


def signed_z(p_value: float, *, is_positive: bool) -> float:
    """Return the z-value that has a two-sided p-value."""
    return abs(float(special.ndtri(p_value / 2))) * (1 if is_positive else -1)


def critical_value(alpha: float, dof: float) -> float:
    """Return the critical value of t: the half-width of a 1 − alpha confidence interval, in standard errors."""
    return -float(special.stdtrit(dof, alpha / 2))


def bh_q_values(p_values: Floats) -> Floats:
    """Return each hypothesis's q-value: the smallest false discovery rate at which Benjamini-Hochberg rejects it."""
    return np.asarray(scipy.stats.false_discovery_control(p_values, method="bh"), dtype=np.float64)
