"""Apply a multiple-testing correction to one FDR family."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from liftsift.spec import Spec
from liftsift.stats import dbh
from liftsift.stats.argument_checks import Side
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.fdr.p_value_corrections import CUTOFFS, corrected_interval_alphas, harmonic_number, reject
from liftsift.stats.testing.p_values import SMALLEST_P

# The methods that use the correlation between comparisons. They have no fixed p-value cutoffs, so their confidence
# intervals use those of the nearest method that has.
DEPENDENCE_ADJUSTED = {"dbh": "bh", "dby": "bh"}


@dataclass(frozen=True)
class Discoveries:
    """Which of a family's null hypotheses are rejected."""

    rejected: Bools
    interval_alphas: Floats
    """The significance level of each hypothesis's confidence interval, adjusted for the selection."""
    pruned: bool = False
    """Whether dBH needed its randomised pruning step."""
    gamma: float | None = None
    """dBH's tuning parameter, or None for a method that has none."""


def to_p_values(z: Floats, side: Side) -> Floats:
    return np.maximum(2 * special.ndtr(-np.abs(z)) if side == "two" else special.ndtr(-z), SMALLEST_P)


def find_discoveries(z: Floats, correlation: Floats, method: str, side: Side, spec: Spec) -> Discoveries:
    """Test correlated z-values together at the spec's `fdr.alpha`, with a correction such as BH or dBH."""
    alpha = spec.fdr.alpha
    p_values = to_p_values(z, side)
    if method in DEPENDENCE_ADJUSTED:
        gamma = 1 / harmonic_number(len(z)) if method == "dby" else None
        result = dbh(z, correlation, alpha=alpha, side=side, gamma=gamma, seed=spec.seed)
        rejected, pruned, gamma = result.rejected, result.pruned, result.gamma
    else:
        rejected, pruned, gamma = reject(p_values, method, alpha), False, None
    cutoffs = CUTOFFS[DEPENDENCE_ADJUSTED.get(method, method)](p_values, alpha)
    interval_alphas = corrected_interval_alphas(p_values, rejected, cutoffs)
    if side != "two":
        # A one-sided bound at some level is one end of a two-sided interval at twice that level.
        interval_alphas = np.minimum(2 * interval_alphas, 0.99)
    return Discoveries(rejected, interval_alphas, pruned, gamma)
