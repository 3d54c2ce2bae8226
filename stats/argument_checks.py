"""Checks on the arguments of the public functions. Each raises ValueError with the cause."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from liftsift.stats.array_types import Bools, Floats

Side = Literal["two", "right", "left"]

ROUNDING = 1e-6
# Rounded or pairwise estimates can be slightly indefinite. Beyond this, no data could have given the matrix.
LOWEST_EIGENVALUE = -0.1


def level(alpha: float, name: str = "alpha") -> float:
    if not 0 < alpha < 1:
        raise ValueError(f"{name} must be between 0 and 1, not {alpha}.")
    return alpha


def numbers(values: ArrayLike, name: str, dimensions: int = 1) -> Floats:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, with rows of equal length.") from None
    if array.ndim != dimensions:
        raise ValueError(
            f"{name} must be a {('list', 'matrix')[dimensions - 1]} of numbers, not of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        place = ", ".join(map(str, np.argwhere(~np.isfinite(array))[0]))
        raise ValueError(f"{name}[{place}] is not a finite number. Leave out what could not be estimated.")
    return array


def per_test(values: ArrayLike, name: str, size: int) -> Floats:
    """One number for each test, where a single number stands for all."""
    array = numbers(np.full(size, values) if np.isscalar(values) else values, name)
    if len(array) != size:
        raise ValueError(f"{name} must have {size} entries, like the first argument, not {len(array)}.")
    return array


def require(holds: Bools, name: str, otherwise: str) -> None:
    if not holds.all():
        raise ValueError(f"{name}[{np.argmin(holds)}] {otherwise}.")


def oriented(z: ArrayLike, side: Side) -> Floats:
    """The z-values, turned so that a one-sided test is to the right."""
    if side not in get_args(Side):
        raise ValueError(f"side must be 'two', 'right' or 'left', not {side!r}.")
    return -numbers(z, "z") if side == "left" else numbers(z, "z")


def correlation_matrix(corr: ArrayLike, size: int) -> Floats:
    matrix = numbers(corr, "corr", 2) if size else np.empty((0, 0))
    if matrix.shape != (size, size):
        raise ValueError(f"corr must be {size} by {size}, to match z, not {matrix.shape[0]} by {matrix.shape[1]}.")
    if not size:
        return matrix
    if np.abs(matrix.diagonal() - 1).max() > ROUNDING:
        raise ValueError("corr must have ones on its diagonal. Is it a covariance matrix?")
    if max(matrix.max(), -matrix.min()) > 1 + ROUNDING:
        raise ValueError("corr must have every entry between −1 and 1.")
    if not linalg.issymmetric(matrix, atol=ROUNDING):
        raise ValueError("corr must be symmetric.")
    # Single precision is enough for so loose a bound, and flushing tiny entries keeps the factorisation quick.
    shifted = np.round(matrix, 5).astype(np.float32, order="F")
    shifted[np.diag_indices(size)] -= LOWEST_EIGENVALUE
    try:
        linalg.cholesky(shifted, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        raise ValueError("corr is far from positive semi-definite, so it is not a correlation matrix.") from None
    return matrix
