"""Which hypotheses of the family are discoveries, by the spec's method."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from liftsift.spec import Spec
from liftsift.stats import dbh
from liftsift.stats.argument_checks import Side
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.fdr.p_value_corrections import CUTOFFS, harmonic, interval_levels, reject

# Each method that uses the correlation, with the one whose cutoffs come nearest to its own.
CALIBRATED = {"dbh": "bh", "dby": "bh"}


@dataclass(frozen=True)
class Selection:
    """`levels` has the level of each hypothesis's interval, allowing for the selection."""

    rejected: Bools
    levels: Floats
    pruned: bool = False
    gamma: float | None = None


def select(z: Floats, correlation: Floats, method: str, side: Side, spec: Spec) -> Selection:
    alpha = spec.fdr.alpha
    two_sided = 2 * special.ndtr(-np.abs(z))
    p_values = two_sided if side == "two" else special.ndtr(-z)
    if method in CALIBRATED:
        gamma = 1 / harmonic(len(z)) if method == "dby" else None
        found = dbh(z, correlation, alpha=alpha, side=side, gamma=gamma, seed=spec.seed)
        rejected, pruned, gamma = found.rejected, found.pruned, found.gamma
    else:
        rejected, pruned, gamma = reject(p_values, method, alpha), False, None
    levels = interval_levels(p_values, rejected, CUTOFFS[CALIBRATED.get(method, method)](p_values, alpha))
    # A one-sided bound at some level is one end of a two-sided interval at twice that level.
    return Selection(rejected, levels if side == "two" else np.minimum(2 * levels, 0.99), pruned, gamma)
