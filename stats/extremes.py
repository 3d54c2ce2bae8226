"""Where to cut a covariate that a few units dominate. Neither the arms nor any outcome take part."""

from __future__ import annotations

from liftsift.stats.shapes import Shape

QUANTILES = (0.1, 0.5, 0.9)
# An exponential passes this fence twice in 10,000 values, and a log-normal with a spread of 1 forty times.
FENCE = 5.0
# A few units dominate when clipping them removes more than this share of the variance.
DOMINANT = 1 / 3
MOST_SKEWNESS, FAR = 2.5, 6.0
MANY_ZEROS = 0.1


def may_be_dominated(shape: Shape) -> bool:
    """A quick look, which spares most covariates their quantiles: one long tail, or far values on both sides."""
    if not shape.skewness or shape.zeros + shape.ones == shape.count:
        return False
    nearer = min(shape.highest - shape.mean, shape.mean - shape.lowest)
    return abs(shape.skewness) > MOST_SKEWNESS or nearer > FAR * (shape.squares / shape.count) ** 0.5


def is_sparse(shape: Shape) -> bool:
    """Whether zeros are so common that the fences should come from the other values."""
    return shape.zeros > MANY_ZEROS * shape.count


def fences(shape: Shape, low: float, median: float, high: float) -> tuple[float, float]:
    """From the `QUANTILES`, which stay put however far up to a tenth of the values stray."""
    below, above = median - FENCE * (median - low), median + FENCE * (high - median)
    return (min(below, 0.0), max(above, 0.0)) if is_sparse(shape) else (below, above)
