"""Linearises quantiles as means, so that every estimator, test and correlation of means applies to them too.

Near its quantile, an arm's distribution is taken for a straight line. Each value then has a score, whose mean is that
quantile and whose error is the share's below it, times the line's slope. That is Deng, Knoblich and Lu's method, in
"Applying the delta method in metric analytics". Ties are spanned by mid-quantiles, as in Ma, Genton and Parzen,
"Asymptotic properties of sample quantiles of discrete distributions".
"""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np

from liftsift.stats.array_types import Floats, Ints

MAX_BINS, MAX_COUNTS = 2**16, 2**20
# A value that is this many times as common as the next is no point of a grid, but a spike such as zero spend.
SPIKE = 20
# The slope is measured over so many standard errors of the share on each side, or half the way to the nearer end.
REACH = 2.5
# A chord toward another quantile runs for at most this many reaches, and counts if it is steeper beyond so much noise.
LONGEST_CHORD, NOISE = 1.6, 2.0


@dataclass(frozen=True, eq=False)
class Histogram:
    """Each arm's `counts` in bins that run from a `low` value to a `high` one, in order.

    A bin's values agree but for their last few bits, of which only so many are `dropped` that the bins are few. So any
    order of merging gives the same, and few different values are kept exactly.
    """

    dropped: int
    low: Floats
    high: Floats
    counts: Floats

    @classmethod
    def of(cls, values: Floats, cell: Ints, weights: Floats) -> Histogram:
        """Bin values by their cell. `weights` is phases × arms, in whole numbers so that their sums are exact."""
        in_order, arms = np.sort(values) + 0.0, weights.shape[1]
        dropped, starts = _bins(in_order, 0, arms)
        low, high, counts = in_order[starts], np.maximum.reduceat(in_order, starts), np.zeros((arms, len(starts)))
        for index, weight in enumerate(weights.flat):
            own = np.sort(values.compress(cell == index))
            counts[index % arms] += weight * np.diff(np.searchsorted(own, high, "right"), prepend=0)
        return cls(dropped, low, high, counts)

    def merge(self, other: Histogram) -> Histogram:
        order = np.argsort(low := np.concatenate([self.low, other.low]), kind="stable")
        high, counts = np.concatenate([self.high, other.high])[order], np.hstack([self.counts, other.counts])[:, order]
        dropped, starts = _bins(low[order], max(self.dropped, other.dropped), len(counts))
        return Histogram(
            dropped, low[order[starts]], np.maximum.reduceat(high, starts), np.add.reduceat(counts, starts, 1)
        )


def _bins(values: Floats, least: int, arms: int) -> tuple[int, Ints]:
    """For sorted values: the bits to drop, and where each bin then starts."""
    bits, most = values.view(np.uint64), min(MAX_BINS, MAX_COUNTS // arms)
    changes = bits[1:] ^ bits[:-1]
    dropped = max(least, int(np.partition(changes, -most)[-most]).bit_length()) if len(changes) >= most else least
    return dropped, np.flatnonzero(np.concatenate([[True], changes >> np.uint64(dropped) > 0])[: len(values)])


@dataclass(frozen=True)
class LinearisedQuantile:
    """A quantile as the mean of scores: a value gets the score of the first of the `edges` that it does not exceed.

    The scores come from a straight line that was fitted to the distribution over a range of values of width `span`.
    """

    quantile: float
    span: float
    edges: tuple[float, ...]
    scores: tuple[float, ...]

    @classmethod
    def of(
        cls, histogram: Histogram, counts: Floats, share: float, units: int, rival: float | None = None
    ) -> LinearisedQuantile:
        """For some of the histogram's counts, which came from so many units. It is to be compared with a `rival`."""
        bins = np.repeat(np.flatnonzero(counts), 2)
        if not len(bins):
            return cls(0.0, 0.0, (), (0.0,))
        within = _knots(histogram.counts.sum(axis=0))[counts > 0].ravel()
        levels = (np.cumsum(counts)[bins] - (1 - within) * counts[bins]) / counts.sum()
        values = histogram.low[bins] / 2 + histogram.high[bins] / 2
        reach = min(REACH * sqrt(share * (1 - share) / max(units, 1)), min(share, 1 - share) / 2)
        low, quantile, high = np.interp([share - reach, share, share + reach], levels, values)
        slope = float(high - low) / (2 * reach)
        if rival is not None:
            slope = _over_any_gap(levels - share, values - quantile, rival - quantile, slope, reach, units)
        upper = int(np.clip(np.searchsorted(levels, share, "right"), 1, len(levels) - 1))
        along = (share - levels[upper - 1]) / (levels[upper] - levels[upper - 1])
        first, second = bins[upper - 1], bins[upper]
        edges = [np.nextafter(histogram.low[first], -np.inf), histogram.high[first], histogram.high[second]]
        in_first = (1 - along) * within[upper - 1] + along * (1 if second > first else within[upper])
        below = np.array([1, in_first, along * within[upper], 0])
        scores = quantile + (share - below) * slope
        return cls(float(quantile), float(high - low), tuple(map(float, edges)), tuple(scores.tolist()))

    def scored(self, values: Floats) -> Floats:
        """A gap stays one."""
        return np.where(np.isnan(values), np.nan, np.take(self.scores, np.searchsorted(self.edges, values)))


def _over_any_gap(levels: Floats, values: Floats, rival: float, slope: float, reach: float, units: int) -> float:
    """The slope to use, where levels and values are counted from the quantile's own.

    A gap between two arms' quantiles, such as that above zero spend, would pass for an effect. With the chord to the
    pooled quantile as the slope, the test becomes Mood's, of the shares below it, which holds for any distribution.
    """
    if rival < 0:
        levels, values, rival = -levels[::-1], -values[::-1], -rival
    beyond = np.searchsorted(values, rival) + 1
    run = min(max(np.interp(rival, values[:beyond], levels[:beyond]), 1 / units), LONGEST_CHORD * reach)
    chord = min(rival, np.interp(run, levels, values)) / run
    return float(chord if chord > slope * (1 + NOISE / sqrt(run * units)) else slope)


def _knots(counts: Floats) -> Floats:
    """For each bin, the shares of its own count between which the quantile is its value: in a grid, only a half."""
    beside = np.concatenate([[0], counts, [0]])
    return np.column_stack([0.5 * (counts < SPIKE * beside[:-2]), 1 - 0.5 * (counts < SPIKE * beside[2:])])
