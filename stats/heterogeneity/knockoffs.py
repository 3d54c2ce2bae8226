"""Barber and Candès's knockoff filter for FDR control, computed from a Gram matrix without building knockoff rows."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from liftsift.stats.argument_checks import Side, as_correlation_matrix, as_finite_array, check_alpha, orient_z_values
from liftsift.stats.array_types import Bools, Floats, Ints

# Knockoffs are kept this far toward their largest distance from the originals. At the full distance the joint Gram
# matrix is singular, and the Lasso path is not unique.
DISTANCE_FRACTION = 0.99
# A correlation matrix with an eigenvalue below this counts as singular.
SINGULAR_EIGENVALUE = 1e-8


def knockoff_plus_select(w: Floats, alpha: float) -> Bools:
    """Apply the knockoff+ rule: select W ≥ t, for the smallest t with (1 + #{W ≤ −t}) / #{W ≥ t} ≤ alpha."""
    ordered, thresholds = np.sort(w), np.unique(np.abs(w[w != 0]))
    negatives = np.searchsorted(ordered, -thresholds, side="right")
    positives = len(ordered) - np.searchsorted(ordered, thresholds)
    passing = thresholds[1 + negatives <= alpha * positives * (1 + 1e-12)]
    return w >= (passing[0] if len(passing) else np.inf)


def lasso_entry_penalties(gram: Floats, xy: Floats) -> Floats:
    """Return the penalty at which each variable first enters the Lasso path, or zero if it never does.

    `gram` is XᵀX, and `xy` is Xᵀy.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path_gram

    scale = np.abs(xy).max(initial=0) or 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        penalties, _, path = lars_path_gram(xy / scale, gram, n_samples=1, method="lasso", max_iter=8 * len(xy))
    is_active = path != 0
    entry_step = np.maximum(is_active.argmax(axis=1) - 1, 0)
    return np.asarray(scale * np.where(is_active.any(axis=1), penalties[entry_step], 0))


def knockoff_statistics(
    estimate: Floats, covariance: Floats, rng: np.random.Generator, groups: Ints | None = None
) -> Floats:
    """Return the knockoff statistics W = max(Z, Z̃) × sign(Z − Z̃) of a normal estimate with an invertible covariance.

    Z and Z̃ are the penalties at which a variable and its knockoff enter the Lasso path. The inverse covariance serves
    as the Gram matrix, with equicorrelated knockoffs. Their inner products with the response are drawn from their
    exact distribution, by adding noise that makes the estimate's errors independent: Li and Fithian's "whiteout" form.

    `groups` has each entry's group, numbered from 0. The entries of a group share one statistic.
    """
    sd = np.sqrt(covariance.diagonal())
    precision = np.linalg.inv(covariance / np.outer(sd, sd))
    groups = np.arange(len(estimate)) if groups is None else groups
    # Each group is made orthonormal, so that correlation within it costs no power.
    root = np.linalg.cholesky(precision * (groups[:, None] == groups))
    gram = np.linalg.solve(root, np.linalg.solve(root, precision).T)
    beta = root.T @ (estimate / sd)

    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    s = DISTANCE_FRACTION * min(2 * eigenvalues[0], 1)
    whitened_beta = beta + eigenvectors @ (np.sqrt(2 / s - 1 / eigenvalues) * rng.standard_normal(len(gram)))
    xy, cross_gram = gram @ beta, gram - s * np.eye(len(gram))
    penalties = lasso_entry_penalties(
        np.block([[gram, cross_gram], [cross_gram, gram]]), np.concatenate([xy, xy - s * whitened_beta])
    )
    z, z_knockoff = (
        np.array([half[groups == group].max() for group in np.unique(groups)]) for half in np.split(penalties, 2)
    )
    return np.asarray(np.maximum(z, z_knockoff) * np.sign(z - z_knockoff))


def knockoff_whiteout(z: ArrayLike, corr: ArrayLike, *, alpha: float, seed: int = 0) -> Bools:
    """Find the significant z-values, two-sided, by Barber and Candès's knockoff filter.

    This is Li and Fithian's "whiteout" form, which adds random noise to make the z-values independent. It controls
    the false discovery rate at `alpha` for jointly normal z-values with a known, invertible correlation matrix.

    It makes at least 1 / alpha discoveries or none. Under strong correlation it adds so much noise that it finds
    nothing. `dbh` has neither limit.

    Args:
        z: One z-value for each of m hypotheses: an estimate over its standard error.
        corr: The m by m correlation matrix of the z-values.
        alpha: The false discovery rate to control, between 0 and 1.
        seed: The seed for the added noise. The discoveries can depend on it.

    Returns:
        A boolean array that marks the significant hypotheses.

    Raises:
        ValueError: If `z` is not a list of finite numbers, `corr` is not an invertible correlation matrix of the same
            size, or `alpha` is out of range.

    Example:
        At a rate of 0.2, six clear effects are found. Four are too few, however clear.

        >>> import numpy as np
        >>> from liftsift.stats import knockoff_whiteout
        >>> knockoff_whiteout([9, -8, 8, 7, -7, 6, 0, 0], np.eye(8), alpha=0.2).tolist()
        [True, True, True, True, True, True, False, False]
        >>> int(knockoff_whiteout([9, -8, 8, 7, 0, 0], np.eye(6), alpha=0.2).sum())
        0
    """
    z_values = as_finite_array(z, "z")
    sigma = as_correlation_matrix(corr, len(z_values))
    check_alpha(alpha)
    if not len(z_values):
        return np.zeros(0, dtype=bool)
    if np.linalg.eigvalsh(sigma)[0] < SINGULAR_EIGENVALUE:
        raise ValueError("corr must be invertible for knockoffs. Leave out duplicate metrics, or use dbh.")
    return knockoff_plus_select(knockoff_statistics(z_values, sigma, np.random.default_rng(seed)), alpha)


def knockoff_seqstep(z: ArrayLike, *, alpha: float, side: Side = "two") -> Bools:
    """Find the significant z-values by Selective SeqStep+, the selection rule of Barber and Candès's knockoff filter.

    It counts the p-values near 1 to estimate how many of those near 0 are false discoveries. It controls the false
    discovery rate at `alpha` only if the null z-values are independent, and makes at least 1 / alpha discoveries or
    none.

    Args:
        z: One z-value for each hypothesis: an estimate over its standard error.
        alpha: The false discovery rate to control, between 0 and 1.
        side: "two" for two-sided tests, "right" to test for positive effects, or "left" for negative effects.

    Returns:
        A boolean array that marks the significant hypotheses.

    Raises:
        ValueError: If `z` is not a list of finite numbers, or `alpha` or `side` is out of range.

    Example:
        >>> from liftsift.stats import knockoff_seqstep
        >>> knockoff_seqstep([4.1, -3.8, 3.5, 3.2, -2.9, 0.3, -0.1], alpha=0.2).tolist()
        [True, True, True, True, True, False, False]
    """
    w = orient_z_values(z, side)
    if side == "two":
        # Map each two-sided p-value to a one-sided z-value, which is symmetric about zero under the null.
        log_p = np.log(2) + special.log_ndtr(-np.abs(w))
        w = -special.ndtri_exp(np.minimum(log_p, -1e-300))
    return knockoff_plus_select(w, check_alpha(alpha))
