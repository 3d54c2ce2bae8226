"""What a metric on events means: which of them count, for which units, and as of when."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pyarrow as pa

from liftsift.engine import Block
from liftsift.errors import InputError
from liftsift.formats import quoted
from liftsift.stats.arrays import Floats, Ints
from liftsift.stats.estimation.cells import Cells
from liftsift.tasks.aggregate.events import Clock, Events, Log
from liftsift.tasks.aggregate.kinds import Kind, kind_of
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import DAY, Timeline, micros


def position(dataset: Dataset, metric: str) -> int:
    """The number that stands for a metric in column names."""
    return list(dataset.spec.metrics).index(metric)


@dataclass(frozen=True, eq=False)
class Points:
    """The times at which a metric is read. The last is the readout's own, and any before it are midnights."""

    cutoffs: Ints
    on_the_clock: Ints
    days: Ints

    @classmethod
    def of(cls, timeline: Timeline, earlier_days: Sequence[int] = ()) -> Points:
        cutoffs = [*(timeline.midnight(day + 1) for day in earlier_days), timeline.cutoff]
        return cls(np.array(cutoffs), np.array(list(map(timeline.wall_clock, cutoffs))), np.array(earlier_days, int))

    def __len__(self) -> int:
        return len(self.cutoffs)

    def exposing(self, units: pa.Table) -> Ints:
        """The first point by which each unit was exposed."""
        return _first_allowing(self.cutoffs - 1, units, "moment")

    def following(self, events: Events) -> Ints:
        """The first point by which each event had happened."""
        if len(self) == 1:
            return np.zeros(len(events["row"]), dtype=np.int64)
        point_of = np.searchsorted(self.days, np.arange(self.days[0], self.days[-1] + 2))
        return np.asarray(point_of.take(events["day"] - self.days[0], mode="clip"))


@dataclass(frozen=True, eq=False)
class Measure:
    """A metric on events. `passes` and `column` are columns of its log, and the times are since exposure."""

    index: int
    kind: Kind
    clock: Clock
    passes: str | None
    column: str | None
    opens: int
    closes: int | None
    drops_missing: bool

    @classmethod
    def of(cls, dataset: Dataset, name: str) -> Measure:
        metric = dataset.spec.metrics[name]
        table = dataset.tables[str(metric.events)]
        for span in (metric.delay, metric.window):
            if span and table.date_only and table.rows and span % timedelta(days=1):
                raise InputError(
                    f"{table.label}: the events have dates but no times, "
                    f"so the `window` and `delay` of {quoted(name)} must be whole days."
                )
        return cls(
            index=position(dataset, name),
            kind=kind_of(metric),
            clock=Clock.of(dataset, table),
            passes=table.filters[metric.where] if metric.where else None,
            column=(table.numbers if metric.reads_numbers else table.labels)[metric.column] if metric.column else None,
            opens=micros(metric.delay),
            closes=micros(metric.delay) + micros(metric.window) if metric.window else None,
            drops_missing=metric.drops_missing,
        )

    def matching(self, events: Events) -> Events:
        """Those that pass the filter and have a value."""
        events = events.where(events[self.passes]) if self.passes else events
        return events.where(~np.isnan(events[self.column])) if self.column else events

    def unrepeated(self, events: Events) -> Events:
        once_a = self.kind.once_a
        return events.first_of_each("day" if once_a == "day" else str(self.column)) if once_a else events

    def counted(self, log: Log) -> Events:
        """The events that make up its value in the experiment."""
        events = self.matching(log.since(self.opens))
        return self.unrepeated(events if self.closes is None else events.where(events["elapsed"] < self.closes))

    def cells(self, events: Events, cell: Ints, shape: tuple[int, int], *, running: bool = False) -> Cells:
        return Cells(cell, events[self.column] if self.column else np.empty(0), shape, running)

    def entry(self, units: pa.Table, events: Events, points: Points) -> Ints:
        """The first point at which each unit counts once exposed, given its `counted` events. It may be none."""
        entry = np.zeros(units.num_rows, dtype=np.int64)
        if self.closes is not None:
            cutoffs, on_the_clock = map(np.minimum, (points.cutoffs, points.on_the_clock), self.clock.horizon)
            if self.clock.date_only:
                entry = _first_allowing((on_the_clock - self.closes) // DAY, units, "day")
            else:
                entry = _first_allowing(cutoffs - self.closes, units, "moment")
        if self.drops_missing:
            first = np.full(len(entry), len(points))
            np.minimum.at(first, events["row"], points.following(events))
            entry = np.maximum(entry, first)
        return entry

    def path(self, events: Events, points: Points, place: Ints) -> Floats:
        """Points × units, with each unit in its `place`. A value from before a unit's entry means nothing."""
        cell = points.following(events) * len(place) + place.take(events["row"], mode="clip")
        return self.kind.of(self.cells(events, cell, (len(points), len(place)), running=True))

    def total(self, units: pa.Table, events: Events, now: Points) -> Floats:
        """Each unit's value at a single point, or NaN if it does not count."""
        value = self.kind.of(self.cells(events, events["row"], (1, units.num_rows)))[0]
        return np.where(self.entry(units, events, now) == 0, value, np.nan)


def measures(dataset: Dataset, names: Iterable[str]) -> dict[str, Measure]:
    """For those of the metrics that are on events."""
    return {name: Measure.of(dataset, name) for name in names if dataset.spec.metrics[name].events}


def columns_for(*, after: Collection[Measure] = (), before: Iterable[Measure] = ()) -> dict[str, list[str]]:
    """What to read of each partition, for measures on either side of exposure."""
    wanted: dict[str, list[str]] = {}
    before = [*before, *(each for each in after if each.opens < 0)]
    for partition, each in [*((m.clock.after, m) for m in after), *((m.clock.before, m) for m in before)]:
        columns = wanted.setdefault(partition, ["row", "moment"])
        columns += [name for name in (each.passes, each.column) if name and name not in columns]
    return wanted


def logs_of(block: Block, chosen: Iterable[Measure]) -> dict[int, Log]:
    """By the index of each measure. Those on one log share it."""
    logs: dict[str, Log] = {}
    return {each.index: logs.setdefault(each.clock.after, Log(block, each.clock)) for each in chosen}


def _first_allowing(limits: Ints, units: pa.Table, column: str) -> Ints:
    return np.asarray(np.searchsorted(limits, units.column(column).fill_null(int(limits[0])).to_numpy()))
