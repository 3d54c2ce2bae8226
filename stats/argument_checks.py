"""Validation of the public functions' arguments. Each check raises a ValueError that names the argument."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from liftsift.stats.array_types import Bools, Floats

Side = Literal["two", "right", "left"]

ROUNDING_TOLERANCE = 1e-6
# Rounded or pairwise correlations can be slightly indefinite. Below this, no data could have given the matrix.
MIN_EIGENVALUE = -0.1


def check_alpha(alpha: float) -> float:
    """Return the significance level, after checking that it is strictly between 0 and 1."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, not {alpha}.")
    return alpha


def as_finite_array(values: ArrayLike, name: str, dimensions: int = 1) -> Floats:
    """Convert the argument called `name` to a vector or matrix of floats, and check that all are finite."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, with rows of equal length.") from None
    if array.ndim != dimensions:
        expected = "list" if dimensions == 1 else "matrix"
        raise ValueError(f"{name} must be a {expected} of numbers, not an array of shape {array.shape}.")
    if not np.isfinite(array).all():
        index = ", ".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise ValueError(f"{name}[{index}] is not a finite number. Leave out the tests that have no estimate.")
    return array


def as_array_of_size(values: ArrayLike, name: str, size: int) -> Floats:
    """Convert the argument called `name` to `size` finite floats. A single number is repeated."""
    array = as_finite_array(np.full(size, values) if np.isscalar(values) else values, name)
    if len(array) != size:
        raise ValueError(f"{name} must have {size} entries, like the first argument, not {len(array)}.")
    return array


def require_all(is_valid: Bools, name: str, problem: str) -> None:
    """Raise a ValueError for the first invalid entry of an argument, such as "cost[3] is negative."."""
    if not is_valid.all():
        raise ValueError(f"{name}[{np.argmin(is_valid)}] {problem}.")


def orient_z_values(z: ArrayLike, side: Side) -> Floats:
    """Return the z-values, negated for a left-sided test so that every one-sided test is right-sided."""
    if side not in get_args(Side):
        raise ValueError(f"side must be 'two', 'right' or 'left', not {side!r}.")
    values = as_finite_array(z, "z")
    return -values if side == "left" else values


def as_correlation_matrix(corr: ArrayLike, size: int) -> Floats:
    """Convert `corr` to an array, and check that it is a `size` by `size` correlation matrix up to rounding."""
    if not size:
        return np.empty((0, 0))
    matrix = as_finite_array(corr, "corr", 2)
    if matrix.shape != (size, size):
        raise ValueError(f"corr must be {size} by {size}, to match z, not {matrix.shape[0]} by {matrix.shape[1]}.")
    if np.abs(matrix.diagonal() - 1).max() > ROUNDING_TOLERANCE:
        raise ValueError("corr must have ones on its diagonal. Is it a covariance matrix?")
    if max(matrix.max(), -matrix.min()) > 1 + ROUNDING_TOLERANCE:
        raise ValueError("corr must have every entry between −1 and 1.")
    if not linalg.issymmetric(matrix, atol=ROUNDING_TOLERANCE):
        raise ValueError("corr must be symmetric.")
    # Single precision is enough for so loose a bound, and rounding tiny entries to zero keeps the factorisation fast.
    shifted = np.round(matrix, 5).astype(np.float32, order="F")
    shifted[np.diag_indices(size)] -= MIN_EIGENVALUE
    try:
        linalg.cholesky(shifted, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        raise ValueError("corr is far from positive semi-definite, so it is not a correlation matrix.") from None
    return matrix
