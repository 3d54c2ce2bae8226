"""Each unit's value of a metric on every day of the trend: what `Outcomes` gives for one day, for all at once."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from liftsift.stats.arrays import Floats, Ints
from liftsift.tasks.aggregate.daily import kind_of, position
from liftsift.tasks.aggregate.outcomes import Outcomes


def numbers(rows: pa.Table, column: str) -> np.ndarray:
    """A gap is NaN."""
    return np.asarray(rows.column(column).to_numpy())


@dataclass(frozen=True)
class Days:
    """A log's daily rows for a block of units: each one's `point` of the trend, and its `unit`'s row in the block."""

    rows: pa.Table
    point: Ints
    unit: Ints


@dataclass(frozen=True)
class Path:
    """A metric that is not a ratio. A unit counts on a day if each column in `limits` is at most its limit."""

    index: int
    source: str | None
    over: str
    drops_missing: bool
    cap: float | None
    limits: list[tuple[str, list[int]]]

    @classmethod
    def of(cls, outcomes: Outcomes, name: str, days: list[int]) -> "Path":
        dataset = outcomes.dataset
        metric, cutoffs = dataset.spec.metrics[name], [dataset.timeline.midnight(day + 1) for day in days]
        limits = [("moment", [cutoff - 1 for cutoff in cutoffs])]
        if closed := [each for cutoff in cutoffs if (each := outcomes.closed(metric, cutoff))]:
            limits.append((closed[0][0], [limit for _, limit in closed]))
        index, over = position(dataset, name), kind_of(metric).over
        return cls(index, metric.events, over, metric.drops_missing, outcomes.caps.get(name), limits)

    def entry(self, units: pa.Table, logs: dict[str, Days]) -> Ints:
        """The first point at which each unit counts, which for some is past the last."""
        points = len(self.limits[0][1])
        entry = np.where(np.isnan(numbers(units, f"y{self.index}")), points, 0)
        for column, limits in self.limits:
            entry = np.maximum(entry, np.searchsorted(limits, units.column(column).fill_null(limits[0]).to_numpy()))
        if self.source and self.drops_missing:
            days, first = logs[self.source], np.full(len(entry), points)
            counted = ~np.isnan(numbers(days.rows, f"total{self.index}"))
            np.minimum.at(first, days.unit[counted], days.point[counted])
            entry = np.maximum(entry, first)
        return entry

    def values(self, units: pa.Table, logs: dict[str, Days], place: Ints) -> Floats:
        """Points × units, with each unit in its `place`. A value from before the unit counts means nothing."""
        shape = len(self.limits[0][1]), len(place)
        if self.source is None:
            found = np.empty(shape)
            found[:, place] = numbers(units, f"y{self.index}")
            return found
        days = logs[self.source]
        cell, total = days.point * len(place) + place[days.unit], numbers(days.rows, f"total{self.index}")
        if self.over == "max":
            found = _running(np.fmax, np.nan, shape, cell, total)
            np.copyto(found, 0, where=np.isnan(found))
        else:
            found = _running(np.add, 0, shape, cell, np.where(np.isnan(total), 0, total))
        if self.over == "mean":
            found /= np.maximum(_running(np.add, 0, shape, cell, numbers(days.rows, f"events{self.index}") * 1.0), 1)
        return found if self.cap is None else np.minimum(found, self.cap, out=found)


def capped_ratio(top: Floats, bottom: Floats, cap: float | None) -> Floats:
    if cap is None:
        return top
    with np.errstate(all="ignore"):
        return np.where((bottom != 0) & (top / bottom > cap), cap * bottom, top)


def _running(combine: np.ufunc, start: float, shape: tuple[int, int], cell: Ints, totals: Floats) -> Floats:
    found = np.full(shape, start, dtype=float)
    combine.at(found.reshape(-1), cell, totals)
    for point in range(1, len(found)):
        combine(found[point - 1], found[point], out=found[point])
    return found
