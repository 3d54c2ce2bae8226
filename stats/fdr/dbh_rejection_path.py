"""How BH's number of rejections changes as the z-values move along straight lines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats, Ints


def rejections(ordered: Floats, thresholds: Floats) -> int:
    """The largest k at which the k-th largest statistic reaches the k-th threshold. Both are in descending order."""
    passing = np.flatnonzero(ordered >= thresholds)
    return int(passing[-1]) + 1 if len(passing) else 0


@dataclass(frozen=True, eq=False)
class Sweep:
    """The lines start + slope × t for t from 0 to `length`, along which BH makes from `fewest` to `most` rejections.

    Only the thresholds between those counts matter. `first` and `last` are, at each end, how many of them a line is
    below, so that it crosses the ones in between.
    """

    start: Floats
    slope: Floats
    length: float
    fewest: int
    thresholds: Floats
    first: Ints
    last: Ints

    @classmethod
    def of(cls, start: Floats, slope: Floats, length: float, thresholds: Floats, fewest: int, most: int) -> Sweep:
        live = thresholds[fewest:most]
        first, last = (np.searchsorted(-live, -ends) for ends in (start, start + slope * length))
        return cls(start, slope, length, fewest, live, first, last)

    @property
    def crossings(self) -> int:
        return int(np.abs(self.first - self.last).sum())

    def path(self) -> tuple[Floats, Ints]:
        """The knots in order, and the number of rejections before, between and after them."""
        ranks = len(self.thresholds)
        # BH rejects k where at least k lines are at or above the k-th threshold, for the largest such k.
        surplus = np.bincount(self.first, minlength=ranks + 1).cumsum()[:ranks] - self.fewest - np.arange(1, ranks + 1)
        spans = np.abs(self.first - self.last)
        line = np.repeat(np.arange(len(spans)), spans)
        rank = np.arange(len(line)) + (np.minimum(self.first, self.last) - spans.cumsum() + spans)[line]
        when = np.clip((self.thresholds[rank] - self.start[line]) / self.slope[line], 0, self.length)
        order = np.lexsort((when, rank))
        rank, when, step = rank[order], when[order], np.where(self.slope[line[order]] > 0, 1, -1)
        running = step.cumsum()
        after = surplus[rank] + running - (running - step)[np.searchsorted(rank, rank)]
        flips = np.flatnonzero(after == np.minimum(step, 0))
        flips = flips[np.argsort(when[flips], kind="stable")]

        holds = bytearray((surplus >= 0).tobytes())
        counts = [holds.rfind(1)]
        for index in rank[flips].tolist():
            holds[index] ^= 1
            counts.append(holds.rfind(1))
        return when[flips], self.fewest + 1 + np.array(counts)
