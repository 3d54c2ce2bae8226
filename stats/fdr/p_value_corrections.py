"""Corrections for multiple comparisons that need only the p-values, and the intervals that go with a selection."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from liftsift.stats.array_types import Bools, Floats


def harmonic(count: int) -> float:
    return float(np.sum(1 / np.arange(1, count + 1)))


def _ranks(p_values: Floats) -> Floats:
    return np.arange(1.0, len(p_values) + 1)


def _adaptive(p_values: Floats, alpha: float) -> Floats:
    """Storey, Taylor and Siegmund's estimate of the number of nulls, from the p-values above one half."""
    return np.asarray(np.minimum(alpha * _ranks(p_values) / (2 * (1 + np.sum(p_values > 0.5))), 0.5))


CUTOFFS: dict[str, Callable[[Floats, float], Floats]] = {
    "bh": lambda p, alpha: alpha * _ranks(p) / len(p),
    "adaptive_bh": _adaptive,
    "by": lambda p, alpha: alpha * _ranks(p) / len(p) / harmonic(len(p)),
    "holm": lambda p, alpha: alpha / _ranks(p)[::-1],
    "bonferroni": lambda p, alpha: np.full(len(p), alpha / len(p)),
    "none": lambda p, alpha: np.full(len(p), alpha),
}
"""For each method, the largest that the smallest, second smallest, … p-value may be."""


def reject(p_values: Floats, method: str, alpha: float) -> Bools:
    """Holm stops at the first p-value that fails. The others go on to the last that passes."""
    if not len(p_values):
        return np.zeros(0, dtype=bool)
    ordered = np.sort(p_values)
    passing = ordered <= CUTOFFS[method](p_values, alpha)
    passed = ordered[np.logical_and.accumulate(passing) if method == "holm" else passing]
    return p_values <= (passed[-1] if len(passed) else -1)


def interval_levels(p_values: Floats, rejected: Bools, cutoffs: Floats) -> Floats:
    """For each hypothesis, the level of an interval that leaves out zero just when it is rejected.

    With R discoveries it is the R-th cutoff. For BH that is α R / m, which holds the false coverage rate at α
    (Benjamini and Yekutieli). The others get the next cutoff, which they missed. dBH's choices can differ from its
    cutoffs at the margin, and such an interval ends at zero.
    """
    found = int(rejected.sum())
    reached, missed = cutoffs[max(found - 1, 0)], cutoffs[min(found, len(cutoffs) - 1)]
    above, below = np.maximum(reached, p_values * (1 + 1e-6)), np.minimum(missed, p_values * (1 - 1e-6))
    return np.asarray(np.where(rejected, above, below))
