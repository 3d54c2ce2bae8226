"""Barber and Candès's knockoff filter, worked from a Gram matrix so that no knockoff rows are ever built."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from liftsift.stats import argument_checks
from liftsift.stats.argument_checks import Side
from liftsift.stats.array_types import Bools, Floats, Ints

# At the full distance the joint Gram matrix is singular, and the Lasso path is not unique.
SHORT_OF_SINGULAR = 0.99
SINGULAR = 1e-8


def knockoff_threshold(statistics: Floats, alpha: float) -> Bools:
    """Knockoff+: select W ≥ t for the smallest t with (1 + #{W ≤ −t}) / #{W ≥ t} ≤ alpha."""
    ordered, sizes = np.sort(statistics), np.unique(np.abs(statistics[statistics != 0]))
    below, above = np.searchsorted(ordered, -sizes, side="right"), len(ordered) - np.searchsorted(ordered, sizes)
    passing = sizes[1 + below <= alpha * above * (1 + 1e-12)]
    return statistics >= (passing[0] if len(passing) else np.inf)


def lasso_entries(gram: Floats, inner: Floats) -> Floats:
    """The penalty at which each variable first enters the Lasso path, or zero if it never does."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path_gram

    scale = np.abs(inner).max(initial=0) or 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        penalties, _, path = lars_path_gram(inner / scale, gram, n_samples=1, method="lasso", max_iter=8 * len(inner))
    entered = path != 0
    return np.asarray(scale * np.where(entered.any(axis=1), penalties[np.maximum(entered.argmax(axis=1) - 1, 0)], 0))


def knockoff_statistics(
    estimate: Floats, covariance: Floats, rng: np.random.Generator, groups: Ints | None = None
) -> Floats:
    """W = max(Z, Z̃) × sign(Z − Z̃), for a normal estimate with a known, invertible covariance.

    The inverse covariance serves as the Gram matrix, with equicorrelated knockoffs. Their inner products with the
    response are drawn from their exact distribution, by adding noise that makes the estimate's errors independent:
    Li and Fithian's "whiteout" form. Entries in one of the `groups`, numbered from 0, share one statistic.
    """
    spread = np.sqrt(covariance.diagonal())
    precision = np.linalg.inv(covariance / np.outer(spread, spread))
    groups = np.arange(len(estimate)) if groups is None else groups
    # Each group is made orthonormal, so that correlation within it costs no power.
    root = np.linalg.cholesky(precision * (groups[:, None] == groups))
    gram, coefficients = np.linalg.solve(root, np.linalg.solve(root, precision).T), root.T @ (estimate / spread)
    eigenvalues, directions = np.linalg.eigh(gram)
    distance = SHORT_OF_SINGULAR * min(2 * eigenvalues[0], 1)
    whitened = coefficients + directions @ (np.sqrt(2 / distance - 1 / eigenvalues) * rng.standard_normal(len(gram)))
    inner, cross = gram @ coefficients, gram - distance * np.eye(len(gram))
    entries = lasso_entries(
        np.block([[gram, cross], [cross, gram]]), np.concatenate([inner, inner - distance * whitened])
    )
    own, knockoff = (
        np.array([half[groups == each].max() for each in np.unique(groups)]) for half in np.split(entries, 2)
    )
    return np.asarray(np.maximum(own, knockoff) * np.sign(own - knockoff))


def knockoff_whiteout(z: ArrayLike, corr: ArrayLike, *, alpha: float, seed: int = 0) -> Bools:
    """Two-sided discoveries by the knockoff filter, for z-values with an invertible correlation matrix.

    It holds the false discovery rate, but finds nothing unless it can find 1 / alpha at once, and strong correlation
    makes it add so much noise that it finds nothing at all.
    """
    values = argument_checks.numbers(z, "z")
    matrix = argument_checks.correlation_matrix(corr, len(values))
    argument_checks.level(alpha)
    if not len(values):
        return np.zeros(0, dtype=bool)
    if np.linalg.eigvalsh(matrix)[0] < SINGULAR:
        raise ValueError("corr must be invertible for knockoffs. Leave out duplicate metrics, or use dbh.")
    return knockoff_threshold(knockoff_statistics(values, matrix, np.random.default_rng(seed)), alpha)


def knockoff_seqstep(z: ArrayLike, *, alpha: float, side: Side = "two") -> Bools:
    """Discoveries by Selective SeqStep+, which counts p-values near 1 to estimate the false ones near 0.

    It holds the false discovery rate only if the nulls are independent, and finds nothing unless it finds 1 / alpha.
    """
    values = argument_checks.oriented(z, side)
    if side == "two":
        values = -special.ndtri_exp(np.minimum(np.log(2) + special.log_ndtr(-np.abs(values)), -1e-300))
    return knockoff_threshold(values, argument_checks.level(alpha))
