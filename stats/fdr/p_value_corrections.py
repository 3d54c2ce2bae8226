"""Multiple-testing corrections that need only p-values, and confidence levels that agree with their discoveries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from liftsift.stats.array_types import Bools, Floats


def harmonic_number(m: int) -> float:
    """Return 1 + 1/2 + … + 1/m, by which the Benjamini-Yekutieli procedure divides alpha."""
    return float(np.sum(1 / np.arange(1, m + 1)))


def _ranks(p_values: Floats) -> Floats:
    """Return 1, 2, …, m for m p-values."""
    return np.arange(1.0, len(p_values) + 1)


def _adaptive_bh_cutoffs(p_values: Floats, alpha: float) -> Floats:
    """Return Benjamini-Hochberg cutoffs that use Storey, Taylor and Siegmund's estimate of the number of true nulls."""
    estimated_nulls = 2 * (1 + np.sum(p_values > 0.5))
    return np.asarray(np.minimum(alpha * _ranks(p_values) / estimated_nulls, 0.5))


CUTOFFS: dict[str, Callable[[Floats, float], Floats]] = {
    "bh": lambda p, alpha: alpha * _ranks(p) / len(p),
    "adaptive_bh": _adaptive_bh_cutoffs,
    "by": lambda p, alpha: alpha * _ranks(p) / len(p) / harmonic_number(len(p)),
    "holm": lambda p, alpha: alpha / _ranks(p)[::-1],
    "bonferroni": lambda p, alpha: np.full(len(p), alpha / len(p)),
    "none": lambda p, alpha: np.full(len(p), alpha),
}
"""Each method's cutoffs for the p-values in ascending order. "bh" is Benjamini-Hochberg, "by" Benjamini-Yekutieli."""


def reject(p_values: Floats, method: str, alpha: float) -> Bools:
    """Return which hypotheses are rejected under a multiple-testing correction, named by its key in `CUTOFFS`.

    Holm's step-down procedure stops at the first p-value above its cutoff. The others step up to the last one below.
    """
    if not len(p_values):
        return np.zeros(0, dtype=bool)
    ordered = np.sort(p_values)
    passes = ordered <= CUTOFFS[method](p_values, alpha)
    if method == "holm":
        passes = np.logical_and.accumulate(passes)
    passing = ordered[passes]
    return p_values <= (passing[-1] if len(passing) else -1)


def corrected_interval_alphas(p_values: Floats, rejected: Bools, cutoffs: Floats) -> Floats:
    """Return each hypothesis's alpha for a confidence interval that excludes zero exactly when it is rejected.

    With R discoveries, each gets the R-th cutoff. For Benjamini-Hochberg that is α R / m, which controls the false
    coverage rate (FCR) at α (Benjamini and Yekutieli). The other hypotheses get the next cutoff, which they missed.
    dBH can disagree with the cutoffs on a borderline hypothesis, whose confidence interval then ends at zero.
    """
    r = int(rejected.sum())
    last_passed, first_missed = cutoffs[max(r - 1, 0)], cutoffs[min(r, len(cutoffs) - 1)]
    if_rejected = np.maximum(last_passed, p_values * (1 + 1e-6))
    if_not_rejected = np.minimum(first_missed, p_values * (1 - 1e-6))
    return np.asarray(np.where(rejected, if_rejected, if_not_rejected))
