"""Inference that stays valid however often an experiment is looked at: Robbins's normal mixture, and e-BH."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from liftsift.stats.array_types import Bools, Floats

# The ratio of the mixture's variance to the estimate's at which the 95% boundary is lowest (3.04 standard errors).
BEST_RATIO = 8.2
LARGEST_LOG = 700.0


def e_value(p_value: float, progress: float) -> float:
    """The normal-mixture e-value for a two-sided p-value, after `progress` times the planned sample size.

    The planned size fixes the mixture, so it must be chosen before the first look.
    """
    return float(wald_e_values(special.ndtri(p_value / 2) ** 2, 1, progress))


def wald_e_values(statistics: ArrayLike, dimensions: ArrayLike, progress: float) -> Floats:
    """The same mixture for chi-squared statistics, each of an estimate with some number of dimensions."""
    ratio = BEST_RATIO * progress
    logs = (np.multiply(statistics, ratio / (1 + ratio)) - np.multiply(dimensions, np.log1p(ratio))) / 2
    return np.asarray(np.exp(np.minimum(logs, LARGEST_LOG)))


def nominal_alpha(alpha: float, progress: float) -> float:
    """The p-value at which the e-value reaches 1 / alpha. Intervals at this level form a confidence sequence."""
    ratio = BEST_RATIO * progress
    boundary = np.sqrt((1 + 1 / ratio) * (np.log1p(ratio) - 2 * np.log(alpha)))
    return max(2 * float(special.ndtr(-boundary)), 1e-100)


def e_bh(e_values: Floats, *, alpha: float) -> Bools:
    """Wang and Ramdas's e-BH: it holds the false discovery rate at alpha under any dependence."""
    count = len(e_values)
    ordered = np.sort(e_values)[::-1]
    passing = ordered[ordered >= count / (alpha * np.arange(1, count + 1))]
    return e_values >= (passing[-1] if len(passing) else np.inf)
