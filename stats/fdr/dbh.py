"""The dependence-adjusted Benjamini-Hochberg procedure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from liftsift.stats import argument_checks
from liftsift.stats.argument_checks import Side
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.fdr.dbh_calibration import Calibration, bh_thresholds
from liftsift.stats.fdr.p_value_corrections import reject
from liftsift.stats.testing.p_values import bh_q_values

# A q-value is the level at which some p-value sits exactly on its threshold. Rounding must not push it off.
ON_THE_THRESHOLD = 1 + 1e-9


@dataclass(frozen=True, eq=False)
class Discoveries:
    """`rejected` is `calibrated`, less any that were pruned at random. `pruned` says whether that step was needed."""

    calibrated: Bools
    rejected: Bools
    pruned: bool
    gamma: float


def dbh(
    z: ArrayLike, corr: ArrayLike, *, alpha: float, side: Side = "two", gamma: float | None = None, seed: int = 0
) -> Discoveries:
    """Control the false discovery rate at `alpha`, for normal z-values with any known correlation matrix.

    This is Fithian and Lei's dBH ("Conditional calibration for false discovery rate control under dependence").
    `gamma` defaults to 1 for one-sided tests with no negative correlation, and to 0.95 otherwise; with
    1 / (1 + 1/2 + … + 1/m) it is dBY, which never prunes. `seed` matters only when pruning happens. Pruning
    spares what Holm's procedure rejects, which is itself wrong with a chance of at most `alpha`.
    """
    values, two_sided = argument_checks.oriented(z, side), side == "two"
    matrix, count = argument_checks.correlation_matrix(corr, len(values)), len(values)
    argument_checks.level(alpha)
    if gamma is None:
        gamma = 1.0 if not two_sided and matrix.min(initial=0) >= 0 else 0.95
    if not 0 < gamma <= 1:
        raise ValueError(f"gamma must be above 0 and at most 1, not {gamma}.")
    if not count:
        return Discoveries(np.zeros(0, dtype=bool), np.zeros(0, dtype=bool), False, gamma)

    p_values = 2 * special.ndtr(-np.abs(values)) if two_sided else special.ndtr(-values)
    q_values = bh_q_values(p_values)
    baseline = bh_thresholds(gamma * alpha, count, two_sided=two_sided)
    # The integrand is at most 1, and is zero unless the p-value is at most q.
    calibrated = q_values <= alpha / count
    for index in np.flatnonzero(~calibrated & (q_values < 2 * alpha)):
        own = bh_thresholds(q_values[index] * ON_THE_THRESHOLD, count, two_sided=two_sided)
        calibration = Calibration(
            values - matrix[index] * values[index], matrix[index], own, baseline, two_sided=two_sided
        )
        calibrated[index] = calibration.is_at_most(alpha / count)

    in_baseline = q_values <= gamma * alpha
    expected = in_baseline.sum() + ~in_baseline
    if not (expected[calibrated] > calibrated.sum()).any():
        return Discoveries(calibrated, calibrated.copy(), False, gamma)
    scores = np.where(calibrated, np.random.default_rng(seed).random(count) * expected, np.inf)
    return Discoveries(calibrated, _pruned(scores) | (calibrated & reject(p_values, "holm", alpha)), True, gamma)


def _pruned(scores: Floats) -> Bools:
    """Keep those at or below the largest r that at least r scores are at or below."""
    passing = np.flatnonzero(np.sort(scores) <= np.arange(1, len(scores) + 1))
    return scores <= (passing[-1] + 1 if len(passing) else -1)
