"""How the number of Benjamini-Hochberg (BH) rejections changes as the z-values move along straight lines.

dBH's calibration integrates over this path.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from liftsift.stats.array_types import Floats, Ints


class CountRange(NamedTuple):
    """Bounds on BH's number of rejections."""

    fewest: int
    most: int


def count_bh_rejections(statistics: Floats, thresholds: Floats) -> int:
    """Return the largest k whose k-th statistic reaches the k-th threshold. Both must be in descending order."""
    passing = np.flatnonzero(statistics >= thresholds)
    return int(passing[-1]) + 1 if len(passing) else 0


@dataclass(frozen=True, eq=False)
class ThresholdSweep:
    """The z-values start + slope × t, for t from 0 to `length`, and the BH thresholds that they cross on the way.

    BH makes at least `min_rejections` throughout, and `thresholds` has only those that can add to that number.
    `rank_at_start` and `rank_at_end` count the thresholds above each line, which crosses the ones in between.
    """

    start: Floats
    slope: Floats
    length: float
    min_rejections: int
    thresholds: Floats
    rank_at_start: Ints
    rank_at_end: Ints

    @classmethod
    def from_lines(
        cls, start: Floats, slope: Floats, length: float, thresholds: Floats, rejections: CountRange
    ) -> ThresholdSweep:
        """Set up a sweep from all of BH's thresholds, and known bounds on its number of rejections."""
        relevant = thresholds[rejections.fewest : rejections.most]
        rank_at_start, rank_at_end = (np.searchsorted(-relevant, -z) for z in (start, start + slope * length))
        return cls(start, slope, length, rejections.fewest, relevant, rank_at_start, rank_at_end)

    @property
    def crossings(self) -> int:
        """The number of times that a line crosses a threshold."""
        return int(np.abs(self.rank_at_start - self.rank_at_end).sum())

    def rejection_path(self) -> tuple[Floats, Ints]:
        """Return the values of t at which BH's number of rejections may change, and that number around them.

        There is one more count than there are knots: before, between and after them. BH rejects k hypotheses for the
        largest k whose threshold is met, which means that at least k lines are at or above it.
        """
        # A threshold's surplus is the number of lines at or above it, minus the number that it needs.
        size = len(self.thresholds)
        lines_above = np.bincount(self.rank_at_start, minlength=size + 1).cumsum()[:size]
        initial_surplus = lines_above - self.min_rejections - np.arange(1, size + 1)

        # List every crossing: its line, its threshold's rank, and its t. Sort them by threshold, then by t.
        per_line = np.abs(self.rank_at_start - self.rank_at_end)
        line = np.repeat(np.arange(len(per_line)), per_line)
        lowest_rank = np.minimum(self.rank_at_start, self.rank_at_end)
        rank = np.arange(len(line)) + (lowest_rank - per_line.cumsum() + per_line)[line]
        t = np.clip((self.thresholds[rank] - self.start[line]) / self.slope[line], 0, self.length)
        order = np.lexsort((t, rank))
        rank, t, step = rank[order], t[order], np.where(self.slope[line[order]] > 0, 1, -1)

        # Keep the crossings that change whether a threshold is met: its surplus rises to 0, or falls to −1.
        running = step.cumsum()
        surplus_after = initial_surplus[rank] + running - (running - step)[np.searchsorted(rank, rank)]
        flips = np.flatnonzero(surplus_after == np.minimum(step, 0))
        flips = flips[np.argsort(t[flips], kind="stable")]

        # Replay them in order. A bytearray finds the last threshold that is met quickly, and gives −1 if none is.
        is_met = bytearray((initial_surplus >= 0).tobytes())
        last_met = [is_met.rfind(1)]
        for index in rank[flips].tolist():
            is_met[index] ^= 1
            last_met.append(is_met.rfind(1))
        return t[flips], self.min_rejections + 1 + np.array(last_met)
