"""Sequential testing, which stays valid however often the results are checked: Robbins's normal mixture, and e-BH.

An e-value is a likelihood ratio against no effect. With no effect, the chance that it ever reaches 1 / alpha is at
most alpha. Throughout, `progress` is the current sample size over the planned one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from liftsift.stats.array_types import Bools, Floats

# The ratio of the mixture's variance to the estimate's at which the 95% boundary is lowest (3.04 standard errors).
OPTIMAL_VARIANCE_RATIO = 8.2
# A larger log e-value would overflow.
MAX_LOG_E_VALUE = 700.0


class Boundary(ABC):
    """The rule by which one analysis of a sequential test rejects. Its two methods are each other's inverse."""

    @abstractmethod
    def nominal_alpha(self, alpha: float) -> float:
        """Return the ordinary two-sided p-value at which this analysis rejects, if all together have `alpha`."""

    @abstractmethod
    def adjust(self, p_value: float) -> float:
        """Return the sequential p-value: the smallest alpha at which an ordinary two-sided p-value is rejected."""


@dataclass(frozen=True)
class MixtureBoundary(Boundary):
    """The always-valid boundary. BH on its sequential p-values is e-BH on the e-values."""

    progress: float

    def nominal_alpha(self, alpha: float) -> float:
        return nominal_alpha(alpha, self.progress)

    def adjust(self, p_value: float) -> float:
        return min(1 / e_value(p_value, self.progress), 1.0)


def e_value(p_value: float, progress: float) -> float:
    """Convert a two-sided p-value to the normal-mixture e-value, at `progress` times the planned sample size.

    The planned size fixes the mixture, so it must be chosen before the first analysis.
    """
    return float(wald_e_values(special.ndtri(p_value / 2) ** 2, 1, progress))


def wald_e_values(statistics: ArrayLike, dof: ArrayLike, progress: float) -> Floats:
    """Convert Wald chi-squared statistics to normal-mixture e-values, at `progress` times the planned sample size."""
    r = OPTIMAL_VARIANCE_RATIO * progress
    log_e = (np.multiply(statistics, r / (1 + r)) - np.multiply(dof, np.log1p(r))) / 2
    return np.asarray(np.exp(np.minimum(log_e, MAX_LOG_E_VALUE)))


def nominal_alpha(alpha: float, progress: float) -> float:
    """Return the ordinary p-value at which the sequential test rejects, at `progress` times the planned sample size.

    There the e-value reaches 1 / alpha. Confidence intervals at this nominal level form a confidence sequence.
    """
    r = OPTIMAL_VARIANCE_RATIO * progress
    z_boundary = np.sqrt((1 + 1 / r) * (np.log1p(r) - 2 * np.log(alpha)))
    return max(2 * float(special.ndtr(-z_boundary)), 1e-100)


def e_bh(e_values: Floats, *, alpha: float) -> Bools:
    """Return the discoveries of Wang and Ramdas's e-BH, which controls the FDR at alpha under any dependence."""
    m = len(e_values)
    descending = np.sort(e_values)[::-1]
    passing = descending[descending >= m / (alpha * np.arange(1, m + 1))]
    return e_values >= (passing[-1] if len(passing) else np.inf)
