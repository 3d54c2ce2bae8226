"""The dependence-adjusted Benjamini-Hochberg procedure (dBH), which controls the FDR of correlated z-tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from liftsift.stats.argument_checks import Side, as_correlation_matrix, check_alpha, orient_z_values
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.fdr.dbh_calibration import CalibrationIntegral, bh_z_thresholds
from liftsift.stats.fdr.p_value_corrections import reject
from liftsift.stats.testing.p_values import bh_q_values

# A q-value is the level at which some p-value sits exactly on its threshold. Rounding must not push it off.
Q_VALUE_SLACK = 1 + 1e-9


@dataclass(frozen=True, eq=False)
class Discoveries:
    """The result of `dbh`.

    Attributes:
        calibrated: For each hypothesis, whether it passed dBH's calibration step, before any pruning.
        rejected: For each hypothesis, whether it is a discovery. This is `calibrated`, without any that were pruned.
        pruned: Whether the random pruning step was needed. If so, `rejected` can depend on the seed.
        gamma: The value of `gamma` that was used.
    """

    calibrated: Bools
    rejected: Bools
    pruned: bool
    gamma: float


def dbh(
    z: ArrayLike, corr: ArrayLike, *, alpha: float, side: Side = "two", gamma: float | None = None, seed: int = 0
) -> Discoveries:
    """Find the significant z-values by the dependence-adjusted Benjamini-Hochberg procedure (dBH).

    It controls the false discovery rate at `alpha` for jointly normal z-values with any known correlation matrix.
    The source is Fithian and Lei, "Conditional calibration for false discovery rate control under dependence".

    Occasionally the guarantee requires some discoveries to be dropped (pruned) at random. Unlike in the paper,
    pruning spares what Holm's procedure rejects, which is itself wrong with a probability of at most `alpha`.

    Args:
        z: One z-value for each of m hypotheses: an estimate over its standard error.
        corr: The m by m correlation matrix of the z-values. Eigenvalues down to −0.1 are accepted as rounding.
        alpha: The false discovery rate to control, between 0 and 1.
        side: "two" for two-sided tests, "right" to test for positive effects, or "left" for negative effects.
        gamma: Above 0 and at most 1. The number of discoveries is estimated by Benjamini-Hochberg at level
            gamma × alpha, so a smaller value prunes less often and has less power. The default is 1 for one-sided
            tests with no negative correlation, and 0.95 otherwise. 1 / (1 + 1/2 + … + 1/m) gives the
            dependence-adjusted Benjamini-Yekutieli procedure (dBY), which never prunes.
        seed: The seed for pruning. It has no effect unless pruning is needed.

    Returns:
        A `Discoveries`, whose boolean array `rejected` marks the significant hypotheses.

    Raises:
        ValueError: If `z` is not a list of finite numbers, `corr` is not a correlation matrix of the same size, or
            `alpha`, `side` or `gamma` is out of range.

    Example:
        Three metrics whose z-values have a correlation of 0.5:

        >>> from liftsift.stats import dbh
        >>> corr = [[1, 0.5, 0.5], [0.5, 1, 0.5], [0.5, 0.5, 1]]
        >>> discoveries = dbh([3.1, 2.4, 0.3], corr, alpha=0.05)
        >>> discoveries.rejected.tolist()
        [True, True, False]
        >>> discoveries.pruned
        False
    """
    z_values, two_sided = orient_z_values(z, side), side == "two"
    m = len(z_values)
    sigma = as_correlation_matrix(corr, m)
    check_alpha(alpha)
    if gamma is None:
        gamma = 1.0 if not two_sided and sigma.min(initial=0) >= 0 else 0.95
    if not 0 < gamma <= 1:
        raise ValueError(f"gamma must be above 0 and at most 1, not {gamma}.")
    if not m:
        return Discoveries(np.zeros(0, dtype=bool), np.zeros(0, dtype=bool), pruned=False, gamma=gamma)

    p_values = 2 * special.ndtr(-np.abs(z_values)) if two_sided else special.ndtr(-z_values)
    q_values = bh_q_values(p_values)
    baseline_thresholds = bh_z_thresholds(gamma * alpha, m, two_sided=two_sided)
    # These pass without integrating: the integrand is at most 1, and is zero unless the p-value is at most q.
    calibrated = q_values <= alpha / m
    for i in np.flatnonzero(~calibrated & (q_values < 2 * alpha)):
        q_thresholds = bh_z_thresholds(q_values[i] * Q_VALUE_SLACK, m, two_sided=two_sided)
        integral = CalibrationIntegral(
            z_values - sigma[i] * z_values[i], sigma[i], q_thresholds, baseline_thresholds, two_sided=two_sided
        )
        calibrated[i] = integral.is_at_most(alpha / m)

    # For each hypothesis, the number of BH's rejections at level gamma × alpha, counting that hypothesis as rejected.
    in_baseline = q_values <= gamma * alpha
    estimated_rejections = in_baseline.sum() + ~in_baseline
    if not (estimated_rejections[calibrated] > calibrated.sum()).any():
        return Discoveries(calibrated, calibrated.copy(), pruned=False, gamma=gamma)
    scores = np.where(calibrated, np.random.default_rng(seed).random(m) * estimated_rejections, np.inf)
    rejected = _survives_pruning(scores) | (calibrated & reject(p_values, "holm", alpha))
    return Discoveries(calibrated, rejected, pruned=True, gamma=gamma)


def _survives_pruning(scores: Floats) -> Bools:
    """Return which scores are at most r, for the largest r such that at least r scores are at most r."""
    passing = np.flatnonzero(np.sort(scores) <= np.arange(1, len(scores) + 1))
    return scores <= (passing[-1] + 1 if len(passing) else -1)
