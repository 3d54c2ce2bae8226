"""P-values, intervals and false-discovery control for a single, planned look."""

from __future__ import annotations

import numpy as np
import scipy  # It loads `stats` when that is first used, which on Spark's executors it never is.
from scipy import special

from liftsift.stats.array_types import Floats

SMALLEST_P = float(np.finfo(float).tiny)


def two_sided_p(t: float, dof: float) -> float:
    """Student's two-sided p-value. It never underflows to zero, which would read as a placeholder."""
    return max(2 * float(special.stdtr(dof, -abs(t))), SMALLEST_P)


def critical_value(alpha: float, dof: float) -> float:
    """The number of standard errors on each side of an interval with coverage 1 − alpha."""
    return -float(special.stdtrit(dof, alpha / 2))


def bh_q_values(p_values: Floats) -> Floats:
    """The smallest false discovery rate at which Benjamini and Hochberg's procedure rejects each hypothesis."""
    return np.asarray(scipy.stats.false_discovery_control(p_values, method="bh"), dtype=np.float64)
