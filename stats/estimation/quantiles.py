"""Linearises quantiles as means, so that every estimator, test and correlation of means applies to them too.

Near its quantile, an arm's distribution function is approximated by a straight line. Each value then gets a score. The
scores' mean is the quantile, and its standard error is that of the proportion below the quantile, times the line's
slope. That is Deng, Knoblich and Lu's method, in "Applying the delta method in metric analytics". Ties are handled by
mid-quantiles, as in Ma, Genton and Parzen, "Asymptotic properties of sample quantiles of discrete distributions".
"""

from __future__ import annotations

from dataclasses import dataclass
from math import sqrt

import numpy as np

from liftsift.stats.array_types import Floats, Ints

MAX_BINS, MAX_COUNTS = 2**16, 2**20
# A value that is this many times as common as its neighbour is a point mass, such as zero spend, and not a tie.
POINT_MASS_RATIO = 20
# The slope is measured over so many standard errors of the proportion on each side, or half the way to 0 or 1.
BANDWIDTH = 2.5
# A chord toward another quantile spans at most so many bandwidths. It is used if steeper by so many standard errors.
LONGEST_CHORD, CHORD_STANDARD_ERRORS = 1.6, 2.0


@dataclass(frozen=True, eq=False)
class Histogram:
    """Each arm's `counts` in bins that run from a `low` value to a `high` one, in order.

    The values in a bin differ only in their last `dropped` bits, as few as will keep the number of bins in bounds. So
    the order of merging does not matter, and a metric with few distinct values keeps them exactly.
    """

    dropped: int
    low: Floats
    high: Floats
    counts: Floats

    @classmethod
    def of(cls, values: Floats, cell: Ints, weights: Floats) -> Histogram:
        """Bin values by their cell. `weights` is phases × arms, in whole numbers so that their sums are exact."""
        in_order, arms = np.sort(values) + 0.0, weights.shape[1]
        dropped, starts = _find_bins(in_order, 0, arms)
        low, high, counts = in_order[starts], np.maximum.reduceat(in_order, starts), np.zeros((arms, len(starts)))
        for index, weight in enumerate(weights.flat):
            own = np.sort(values.compress(cell == index))
            counts[index % arms] += weight * np.diff(np.searchsorted(own, high, "right"), prepend=0)
        return cls(dropped, low, high, counts)

    def merge(self, other: Histogram) -> Histogram:
        order = np.argsort(low := np.concatenate([self.low, other.low]), kind="stable")
        high, counts = np.concatenate([self.high, other.high])[order], np.hstack([self.counts, other.counts])[:, order]
        dropped, starts = _find_bins(low[order], max(self.dropped, other.dropped), len(counts))
        return Histogram(
            dropped, low[order[starts]], np.maximum.reduceat(high, starts), np.add.reduceat(counts, starts, 1)
        )


def _find_bins(values: Floats, least: int, arms: int) -> tuple[int, Ints]:
    """Return the number of bits to drop from sorted values, and the position at which each bin then starts."""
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
        cls, histogram: Histogram, counts: Floats, probability: float, units: int, reference: float | None = None
    ) -> LinearisedQuantile:
        """Linearise the quantile at a probability, from one arm's `counts` in the histogram and its number of units.

        `reference` is the quantile that it will be compared with, if any.
        """
        bins = np.repeat(np.flatnonzero(counts), 2)
        if not len(bins):
            return cls(0.0, 0.0, (), (0.0,))
        within = _find_knots(histogram.counts.sum(axis=0))[counts > 0].ravel()
        levels = (np.cumsum(counts)[bins] - (1 - within) * counts[bins]) / counts.sum()
        values = histogram.low[bins] / 2 + histogram.high[bins] / 2
        bandwidth = min(
            BANDWIDTH * sqrt(probability * (1 - probability) / max(units, 1)), min(probability, 1 - probability) / 2
        )
        low, quantile, high = np.interp([probability - bandwidth, probability, probability + bandwidth], levels, values)
        slope = float(high - low) / (2 * bandwidth)
        if reference is not None:
            slope = _slope_across_gap(
                levels - probability, values - quantile, reference - quantile, slope, bandwidth, units
            )
        upper = int(np.clip(np.searchsorted(levels, probability, "right"), 1, len(levels) - 1))
        # With very few values, the probability can lie beyond the outermost one's level. That value is the quantile.
        rise = levels[upper] - levels[upper - 1]
        along, level = ((probability - levels[upper - 1]) / rise, probability) if rise else (0.0, levels[upper])
        first, second = bins[upper - 1], bins[upper]
        edges = [np.nextafter(histogram.low[first], -np.inf), histogram.high[first], histogram.high[second]]
        in_first = (1 - along) * within[upper - 1] + along * (1 if second > first else within[upper])
        below = np.array([1, in_first, along * within[upper], 0])
        scores = quantile + (level - below) * slope
        return cls(float(quantile), float(high - low), tuple(map(float, edges)), tuple(scores.tolist()))

    def scored(self, values: Floats) -> Floats:
        """Return each value's score. A missing value stays missing."""
        return np.where(np.isnan(values), np.nan, np.take(self.scores, np.searchsorted(self.edges, values)))


def _slope_across_gap(
    levels: Floats, values: Floats, reference: float, slope: float, bandwidth: float, units: int
) -> float:
    """Return the slope, made steeper if the distribution has a gap between this quantile and the `reference`.

    Levels and values are measured from this quantile's own. A gap between two arms' quantiles, such as that above zero
    spend, would look like an effect. With the chord to the pooled quantile as the slope, the test becomes Mood's test
    of the proportions below it, which holds for any distribution.
    """
    if reference < 0:
        levels, values, reference = -levels[::-1], -values[::-1], -reference
    beyond = np.searchsorted(values, reference) + 1
    run = min(max(np.interp(reference, values[:beyond], levels[:beyond]), 1 / units), LONGEST_CHORD * bandwidth)
    chord = min(reference, np.interp(run, levels, values)) / run
    return float(chord if chord > slope * (1 + CHORD_STANDARD_ERRORS / sqrt(run * units)) else slope)


def _find_knots(counts: Floats) -> Floats:
    """Return the range of each bin's own count, as proportions, over which the quantile equals the bin's value.

    That is the whole count for a point mass, and otherwise only its midpoint.
    """
    beside = np.concatenate([[0], counts, [0]])
    return np.column_stack(
        [0.5 * (counts < POINT_MASS_RATIO * beside[:-2]), 1 - 0.5 * (counts < POINT_MASS_RATIO * beside[2:])]
    )
