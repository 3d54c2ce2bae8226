"""Chooses where to winsorize a covariate that a few units dominate, without using the arms or any outcome."""

from __future__ import annotations

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape

# The fences stay put however far this share of the values stray; or this many units, if they are as few as that share.
TAIL, FEW, FEW_SHARE = 0.1, 30, 0.01
# An exponential passes this fence twice in 10,000 values, and a log-normal with a spread of 1 forty times.
FENCE = 5.0
# A few units dominate when clipping them removes more than this share of the variance.
DOMINANT = 1 / 3
MAX_SKEWNESS, FAR = 2.5, 6.0
MANY_ZEROS = 0.1
# This many values tell the variance within the fences to a few percent, so a sample that leaves so much settles it.
SETTLING_VALUES, SURELY_LEFT = 5000, 0.8


def may_be_dominated(shape: Shape) -> bool:
    """A quick look, which spares most covariates their quantiles: one long tail, or far values on both sides."""
    if not shape.skewness or shape.zeros + shape.ones == shape.count:
        return False
    nearer = min(shape.highest - shape.mean, shape.mean - shape.lowest)
    return abs(shape.skewness) > MAX_SKEWNESS or nearer > FAR * (shape.squares / shape.count) ** 0.5


def is_cleared_by(sample: Floats, shape: Shape) -> bool:
    """Whether a sample from all over the values shows that their bulk has nearly all of their known variance."""
    ranked = sample[sample != 0] if is_sparse(shape) else sample
    if len(ranked) < SETTLING_VALUES:
        return False
    bulk = np.clip(sample, *fences(shape, *np.quantile(ranked, levels(shape))))
    return bool(bulk.var() > SURELY_LEFT * shape.squares / shape.count)


def is_sparse(shape: Shape) -> bool:
    """Whether zeros are so common that the fences should come from the other values."""
    return shape.zeros > MANY_ZEROS * shape.count


def levels(shape: Shape) -> tuple[float, float, float]:
    """Those of the quantiles that the fences need. The few can be many of a sparse covariate's other values."""
    ranked = shape.count - shape.zeros * is_sparse(shape)
    tail = min(max(TAIL, min(FEW, FEW_SHARE * shape.count) / ranked), 0.5)
    return tail, 0.5, 1 - tail


def fences(shape: Shape, low: float, median: float, high: float) -> tuple[float, float]:
    below, above = median - FENCE * (median - low), median + FENCE * (high - median)
    return (min(below, 0.0), max(above, 0.0)) if is_sparse(shape) else (below, above)
