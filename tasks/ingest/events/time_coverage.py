"""Finds the time range that a source's rows cover, ignoring a few outlying timestamps."""

from dataclasses import dataclass, field

import numpy as np

from liftsift.stats.array_types import Ints
from liftsift.stats.diagnostics.event_log_lag import find_last_regular_hour, forecast_rows
from liftsift.timeline import DAY, HOUR, Timeline, weekday

# The days, from Monday as 0, and the proportion of the usual rows below which a source counts as closed on one.
WEEKEND, CLOSED_PROPORTION = [5, 6], 0.02


@dataclass(frozen=True, eq=False)
class HourlyCounts:
    """The number of rows in each hour, from that of the `first` time to that of the `last`."""

    first: int = 0
    last: int = 0
    counts: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @classmethod
    def of(cls, times: Ints) -> "HourlyCounts":
        if not len(times):
            return cls()
        first, last = int(times.min()), int(times.max())
        edges = np.arange(first // HOUR, last // HOUR + 2) * HOUR
        if (times[1:] >= times[:-1]).all():
            return cls(first, last, np.diff(np.searchsorted(times, edges)))
        return cls(first, last, np.bincount((times - edges[0]) // HOUR))

    def merge(self, other: "HourlyCounts") -> "HourlyCounts":
        if not (len(self.counts) and len(other.counts)):
            return self if len(self.counts) else other
        first, last = min(self.first, other.first), max(self.last, other.last)
        counts = np.zeros(last // HOUR - first // HOUR + 1, dtype=np.int64)
        for part in (self, other):
            counts[part.first // HOUR - first // HOUR :][: len(part.counts)] += part.counts
        return HourlyCounts(first, last, counts)

    def coverage(self) -> "TimeCoverage | None":
        if not len(self.counts):
            return None
        stop = find_last_regular_hour(self.counts) + 1
        start = stop - 1 - find_last_regular_hour(self.counts[:stop][::-1])
        bulk, origin = self.counts[start:stop], self.first // HOUR * HOUR
        first = origin + start * HOUR if start else self.first
        last = max(origin + (stop - 1) * HOUR, first) if stop < len(self.counts) else self.last
        return TimeCoverage(first, last, bulk, int(self.counts[stop:].sum()))


@dataclass(frozen=True, eq=False)
class TimeCoverage:
    """The time range that holds the bulk of a source's rows, and the number of rows in each of its hours.

    Where outliers were cut off, `first` and `last` are accurate only to the hour. The outliers after `last` are
    counted.
    """

    first: int
    last: int
    by_hour: Ints
    late: int

    @property
    def usual_gap(self) -> float:
        return (self.last - self.first) / int(self.by_hour.sum())

    def expected_rows_until(self, cutoff: int) -> float:
        """Return the number of rows that should have arrived between the last row and a cutoff."""
        return forecast_rows(self.by_hour, max(cutoff // HOUR - self.last // HOUR - 1, 0))

    def duration_without_closed_days(self, timeline: Timeline, since: int, until: int) -> int:
        """Return the time between two timestamps, less any weekend days on which the source has almost no rows."""
        weekdays = weekday((timeline.wall_clock(self.first) // HOUR + np.arange(len(self.by_hour))) // 24)
        hours, rows = (np.bincount(weekdays, weights, 7)[WEEKEND] for weights in (None, self.by_hour))
        is_open = rows > CLOSED_PROPORTION * hours * self.by_hour.mean()
        closed = np.array(WEEKEND)[~is_open & ((hours > 0) | ~is_open.any())]
        # Beyond a week, a weekend makes no difference.
        ahead = np.arange(timeline.wall_clock(since), timeline.wall_clock(min(until, since + 7 * DAY)), HOUR)
        return until - since - HOUR * int(np.isin(weekday(ahead // DAY), closed).sum())
