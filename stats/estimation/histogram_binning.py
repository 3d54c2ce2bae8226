"""Merges the bins of a fine histogram into a few that can be drawn."""

import math

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.quantiles import Histogram

MAX_BINS, TAIL = 20, 0.02
# So many zeros would flatten the other bins, so they get one of their own.
MANY_ZEROS = 0.2

Bin = tuple[float | None, float | None, Floats]


def coarsen_histogram(histogram: Histogram) -> list[Bin]:
    """Return each bin's ends, and each arm's proportion in it. Bins have one round width, but the tails are open."""
    values, counts = histogram.low, histogram.counts
    proportions, zero = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), (values == 0) & (histogram.high == 0)
    found: list[Bin] = []
    if counts[:, zero].sum() > MANY_ZEROS * counts.sum():
        found.append((0, 0, proportions[:, zero].sum(axis=1)))
        values, counts, proportions = values[~zero], counts[:, ~zero], proportions[:, ~zero]
    if len(values) < 2 or not counts.any():
        return []
    cumulative = np.cumsum(counts.sum(axis=0)) / counts.sum()
    low, high = values[np.minimum(np.searchsorted(cumulative, [TAIL, 1 - TAIL]), len(values) - 1)]
    low, high = (low, high) if high > low else (values[0], values[-1])
    if not 1e-9 * max(abs(low), abs(high), 1e-200) < high - low < 1e200:
        return []
    are_whole = bool(np.all(values % 1 == 0))
    width = _round_width(max((high - low) / MAX_BINS, are_whole))
    # Sums that differ only by rounding must fall in one bin.
    first, last = (math.floor(end / width + 1e-9) for end in (low, high))
    position = np.clip(np.floor(values / width + 1e-9), first - 1, last + 1).astype(int) - (first - 1)
    totals = np.array([np.bincount(position, arm, last - first + 3) for arm in proportions]).T
    edges = [None, *(float(f"{step * width:.12g}") for step in range(first, last + 2)), None]
    bins = zip(edges, edges[1:], totals, strict=False)
    return found + [(start, end, own) for start, end, own in bins if own.any() or None not in (start, end)]


def _round_width(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= least * (1 - 1e-9))
