"""Chooses where to winsorize a covariate that a few units dominate, without using the arms or any outcome."""

from __future__ import annotations

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape

# The fences come from the quantiles that leave this proportion of the values in each tail. A tail also holds at least
# MIN_TAIL_UNITS, unless those are more than MAX_OUTLIER_PROPORTION of all units.
TAIL, MIN_TAIL_UNITS, MAX_OUTLIER_PROPORTION = 0.1, 30, 0.01
# A fence is this many times as far from the median as its quantile. An exponential variable passes it twice in 10,000
# values, and a log-normal with a sigma of 1 forty times.
FENCE = 5.0
# A few units dominate when clipping them removes more than this proportion of the variance.
DOMINANT = 1 / 3
MAX_SKEWNESS, MAX_STANDARD_DEVIATIONS = 2.5, 6.0
MANY_ZEROS = 0.1
# A sample of this size gives the variance within the fences to a few percent, so this proportion is safely above 2/3.
MIN_SAMPLE_SIZE, SAFE_PROPORTION_KEPT = 5000, 0.8


def may_be_dominated(shape: Shape) -> bool:
    """Return whether a covariate has one long tail, or extreme values on both sides. Others need no quantiles."""
    if not shape.skewness or shape.zeros + shape.ones == shape.count:
        return False
    nearer, sd = min(shape.highest - shape.mean, shape.mean - shape.lowest), (shape.squares / shape.count) ** 0.5
    return bool(abs(shape.skewness) > MAX_SKEWNESS or nearer > MAX_STANDARD_DEVIATIONS * sd)


def is_cleared_by(sample: Floats, shape: Shape) -> bool:
    """Return whether a sample of a covariate shows that winsorizing would keep nearly all of its variance."""
    ranked = sample[sample != 0] if is_sparse(shape) else sample
    if len(ranked) < MIN_SAMPLE_SIZE:
        return False
    clipped = np.clip(sample, *fences(shape, *np.quantile(ranked, levels(shape))))
    return bool(clipped.var() > SAFE_PROPORTION_KEPT * shape.squares / shape.count)


def is_sparse(shape: Shape) -> bool:
    """Return whether zeros are so common that the fences should come from the other values."""
    return shape.zeros > MANY_ZEROS * shape.count


def levels(shape: Shape) -> tuple[float, float, float]:
    """Return the probabilities of the quantiles that `fences` needs, which leave out a sparse covariate's zeros."""
    ranked = shape.count - shape.zeros if is_sparse(shape) else shape.count
    tail = min(max(TAIL, min(MIN_TAIL_UNITS, MAX_OUTLIER_PROPORTION * shape.count) / ranked), 0.5)
    return tail, 0.5, 1 - tail


def fences(shape: Shape, low: float, median: float, high: float) -> tuple[float, float]:
    """Return the limits to winsorize at, given the quantiles at `levels`. A sparse covariate's include zero."""
    below, above = median - FENCE * (median - low), median + FENCE * (high - median)
    return (min(below, 0.0), max(above, 0.0)) if is_sparse(shape) else (below, above)
