"""Defines a metric on events: which events count, for which units, and as of when."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import product

import numpy as np
import pyarrow as pa

from liftsift.engine import Block
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.unit_day_grid import Cells
from liftsift.tasks.aggregate.metrics.aggregate_kinds import Kind, kind_of
from liftsift.tasks.aggregate.metrics.event_blocks import ACTIVATION, EXPOSURE, Clock, Events, Log, Onset
from liftsift.tasks.aggregate.metrics.funnels import Gate, first_through
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import DAY, Timeline, to_microseconds


def position(dataset: Dataset, metric: str) -> int:
    """The number that stands for a metric in column names."""
    return list(dataset.spec.metrics).index(metric)


def onset_of(dataset: Dataset) -> Onset:
    return ACTIVATION if dataset.spec.activation else EXPOSURE


def times_of(dataset: Dataset) -> list[str]:
    """The columns that place a unit's events in time."""
    return list(dict.fromkeys((*dataset.cohort.times, *onset_of(dataset))))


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

    def starting(self, units: pa.Table, onset: Onset) -> Ints:
        """The first point by which each unit was exposed, or activated."""
        return _first_allowing(self.cutoffs - 1, units, onset[0])

    def following(self, events: Events) -> Ints:
        """The first point by which each event had happened."""
        if len(self) == 1:
            return np.zeros(len(events["row"]), dtype=np.int64)
        point_of = np.searchsorted(self.days, np.arange(self.days[0], self.days[-1] + 2))
        return np.asarray(point_of.take(events["day"] - self.days[0], mode="clip"))


@dataclass(frozen=True, eq=False)
class Measure:
    """A metric on events. `passes` and `column` are columns of its log, and the times are since the `onset`.

    A funnel's events are those that pass all of its `gates` in order.
    """

    index: int
    kind: Kind
    clock: Clock
    passes: str | None
    column: str | None
    opens: int
    closes: int | None
    drops_missing: bool
    onset: Onset
    gates: tuple[Gate, ...]
    by: str | None

    @classmethod
    def of(cls, dataset: Dataset, name: str) -> Measure:
        metric = dataset.spec.metrics[name]
        table = dataset.tables[str(metric.events)]
        logs = [table, *(dataset.tables[step.events] for step in metric.steps)]
        for log, span in product(logs, (metric.delay, metric.window)):
            if span and log.date_only and log.rows and span % timedelta(days=1):
                raise InputError(
                    f"{log.label}: the events have dates but no times, "
                    f"so the `window` and `delay` of {quote(name)} must be whole days."
                )
        return cls(
            index=position(dataset, name),
            kind=kind_of(metric),
            clock=Clock.of(dataset, table),
            passes=table.filters[metric.where] if metric.where else None,
            column=(table.numbers if metric.reads_numbers else table.labels)[metric.column] if metric.column else None,
            opens=to_microseconds(metric.delay),
            closes=to_microseconds(metric.delay) + to_microseconds(metric.window) if metric.window else None,
            drops_missing=metric.drops_missing,
            onset=onset_of(dataset),
            gates=tuple(Gate.of(dataset, step) for step in metric.steps),
            by=table.labels[metric.by] if metric.by else None,
        )

    def matching(self, events: Events) -> Events:
        """Those that pass the filter and have a value."""
        events = events.where(events[self.passes]) if self.passes else events
        return events.where(~np.isnan(events[self.column])) if self.column else events

    def unrepeated(self, events: Events) -> Events:
        once_a = self.kind.once_a
        return events.first_of_each("day" if once_a == "day" else str(self.column)) if once_a else events

    def timely(self, log: Log) -> Events:
        """All of a log's events within the window."""
        events = log.since(self.opens, self.onset)
        return events if self.closes is None else events.where(events["elapsed"] < self.closes)

    def counted(self, log: Log) -> Events:
        """The events that make up its value in the experiment."""
        return self.steps(log)[-1] if self.gates else self.unrepeated(self.matching(self.timely(log)))

    def steps(self, log: Log) -> list[Events]:
        """The events by which units took each step of a funnel."""
        logs = {gate.clock.after: gate.clock for gate in self.gates}
        timely = {name: self.timely(log.other(clock)) for name, clock in logs.items()}
        return list(first_through(self.gates, timely, log.units.num_rows))

    def cells(self, events: Events, cell: Ints, shape: tuple[int, int], *, running: bool = False) -> Cells:
        values = events[self.column] if self.column else np.empty(0)
        return Cells(cell, values, shape, running, lambda: events["moment"])

    def entry(self, units: pa.Table, events: Events, points: Points) -> Ints:
        """The first point at which each unit counts once exposed, given its `counted` events. It may be none."""
        entry, (moment, day) = np.zeros(units.num_rows, dtype=np.int64), self.onset
        if self.closes is not None:
            cutoffs, on_the_clock = map(np.minimum, (points.cutoffs, points.on_the_clock), self.clock.horizon)
            if self.clock.date_only:
                entry = _first_allowing((on_the_clock - self.closes) // DAY, units, day)
            else:
                entry = _first_allowing(cutoffs - self.closes, units, moment)
        if self.onset != EXPOSURE:
            entry = np.maximum(entry, points.starting(units, self.onset))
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
    before = [*before, *(each for each in after if each.opens < 0)]
    read = [
        *((each.clock.after, (each.passes, each.column, each.by)) for each in after),
        *((gate.clock.after, (gate.passes,)) for each in after for gate in each.gates),
        *((each.clock.before, (each.passes, each.column, each.by if each.opens < 0 else None)) for each in before),
    ]
    wanted: dict[str, list[str]] = {}
    for partition, names in read:
        wanted[partition] = list(dict.fromkeys([*wanted.get(partition, ("row", "moment")), *filter(None, names)]))
    return wanted


def logs_of(block: Block, chosen: Iterable[Measure]) -> dict[int, Log]:
    """By the index of each measure. Those on one log share it."""
    logs: dict[str, Log] = {}
    return {each.index: logs.setdefault(each.clock.after, Log(block, each.clock)) for each in chosen}


def _first_allowing(limits: Ints, units: pa.Table, column: str) -> Ints:
    return np.asarray(np.searchsorted(limits, units.column(column).fill_null(int(limits[0])).to_numpy()))
