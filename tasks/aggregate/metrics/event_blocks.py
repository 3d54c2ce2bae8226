"""Gives access to one block's events, with each event's day and its time since the unit's exposure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
import pyarrow as pa

from liftsift.engine import Block
from liftsift.stats.array_types import Bools, Ints
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.ingest.events.scan_event_log import sides
from liftsift.timeline import DAY, LATEST

# Beyond this many cells for each event, sorting the events is quicker than marking the cells.
SPARSE = 64

Onset = tuple[str, str]
"""The columns with the moment and the day from which a unit counts."""
EXPOSURE: Onset = ("moment", "day")
ACTIVATION: Onset = ("activated", "activated_day")


def numbers(rows: pa.Table, column: str) -> np.ndarray:
    """A gap is NaN."""
    return np.asarray(rows.column(column).to_numpy())


class Events:
    """Columns by name, each worked out when it is first asked for. There is always the unit's `row`, and a `day`."""

    def __init__(self, read: Callable[[str], np.ndarray]) -> None:
        self._read, self._columns = read, dict[str, np.ndarray]()

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            self._columns[name] = self._read(name)
        return self._columns[name]

    def having(self, name: str, column: Callable[[Events], np.ndarray]) -> Events:
        return Events(lambda asked: column(self) if asked == name else self[asked])

    def where(self, chosen: Bools) -> Events:
        return self if chosen.all() else self.at(np.flatnonzero(chosen))

    def joined(self, other: Events) -> Events:
        return Events(lambda name: np.concatenate([self[name], other[name]]))

    def first_of_each(self, name: str) -> Events:
        """For each unit and each of its values in a column, one event from the first day that has it.

        For `day` itself, only the `row` and `day` are sure to be kept.
        """
        row, day = self["row"], self["day"]
        if not len(row):
            return self
        units, first = int(row.max()) + 1, int(day.min())
        if name == "day" and (size := (int(day.max()) - first + 1) * units) < SPARSE * len(row):
            marks = np.zeros(size, dtype=bool)
            marks[(day - first) * units + row] = True
            days = (cells := np.flatnonzero(marks)) // units
            return Events({"row": cells - days * units, "day": days + first}.__getitem__)
        order = np.lexsort((day, self[name], row))
        changes = (np.diff(row[order]) != 0) | (np.diff(self[name][order]) != 0)
        return self.at(order[np.append(True, changes)])

    def at(self, places: Ints) -> Events:
        return Events(lambda name: self[name].take(places, mode="clip"))


@dataclass(frozen=True, eq=False)
class Clock:
    """One log's partitions, and its calendar. `midnights` begin each day from the `first_day` on which it has any.

    Events within the `excluded` times count for nothing. A `horizon` is a time, and that time on the wall clock.
    """

    before: str
    after: str
    is_timed: bool
    follows_exposure: bool
    date_only: bool
    first_day: int
    midnights: Ints
    excluded: list[tuple[int, int]]
    horizon: tuple[int, int]

    @classmethod
    def of(cls, dataset: Dataset, table: Table) -> Clock:
        timeline = dataset.timeline
        first, last = (timeline.day(end or 0) for end in (table.cohort_events.first, table.cohort_events.last))
        midnights = np.array([timeline.midnight(day) for day in range(first, last + 3)])
        follows = bool(table.times) and dataset.cohort.first is not None
        excluded = [timeline.bounds(each) for each in dataset.spec.exclude or () if table.times]
        if table.date_only:
            excluded = [(timeline.midnight(timeline.day(since)), until) for since, until in excluded]
        reach = table.cohort_events.watermark
        horizon = (reach, timeline.wall_clock(reach)) if reach else (LATEST, LATEST)
        return cls(*sides(table), bool(table.times), follows, table.date_only, first, midnights, excluded, horizon)

    def days(self, moments: Ints) -> Ints:
        if not self.is_timed:
            return np.zeros(len(moments), dtype=np.int64)
        days: Ints = (moments - self.midnights[0]) // DAY
        if (np.diff(self.midnights) != DAY).any():
            days -= moments < self.midnights[days]
            days += moments >= self.midnights[days + 1]
        days += self.first_day
        return days

    def elapsed(self, events: Events, units: pa.Table, onset: Onset = EXPOSURE) -> Ints:
        """The time since each event's unit was exposed, or activated."""
        if not (self.follows_exposure if onset == EXPOSURE else self.is_timed):
            return np.zeros(len(events["row"]), dtype=np.int64)
        if self.date_only:
            return np.asarray((events["day"] - numbers(units, onset[1]).take(events["row"])) * DAY)
        onsets = numbers(units, onset[0]).take(events["row"])
        return np.asarray(np.subtract(events["moment"], onsets, out=onsets))


class Log:
    """One log's events for a block of `units`. Those with no time beside exposure all count as `after` it."""

    def __init__(self, block: Block, clock: Clock) -> None:
        self.units, self._block, self._clock = block.units, block, clock
        self._pasts: dict[int, Events] = {}

    def other(self, clock: Clock) -> Log:
        return self if clock.after == self._clock.after else Log(self._block, clock)

    @cached_property
    def after(self) -> Events:
        return self._placed(self._clock.after)

    @cached_property
    def before(self) -> Events:
        return self._placed(self._clock.before)

    def since(self, opens: int, onset: Onset = EXPOSURE) -> Events:
        """The events from that long after the onset on, with the time `elapsed` since that."""
        if onset != EXPOSURE:
            events = self.since(min(opens, 0)).having(
                "elapsed", partial(self._clock.elapsed, units=self.units, onset=onset)
            )
            return events.where(events["elapsed"] >= opens)
        if opens < 0:
            return self.before.where(self.before["elapsed"] >= opens).joined(self.after)
        return self.after.where(self.after["elapsed"] >= opens) if opens else self.after

    def past(self, opens: int) -> Events:
        """The events before exposure, before any that count, and before any `earlier` exposure.

        A `day` counts whole days back, from −1, so every unit has as many.
        """
        ends = min(opens, 0)
        return self._pasts.get(ends) or self._pasts.setdefault(ends, self._until(ends))

    def _until(self, ends: int) -> Events:
        events = self.before.where(self.before["elapsed"] < ends) if ends else self.before
        if "earlier" in self.units.column_names:
            limits = self.units.column("earlier").fill_null(LATEST).to_numpy() - (DAY - 1) * self._clock.date_only
            events = events.where(events["moment"] < limits.take(events["row"]) + ends)
        return events.having("day", lambda each: (each["elapsed"] - ends if ends else each["elapsed"]) // DAY)

    def _placed(self, partition: str) -> Events:
        rows, clock, units = self._block.rows[partition], self._clock, self.units
        events = Events(lambda name: rows[name].astype(np.intp) if name == "row" else rows[name])
        if clock.excluded:
            moment = rows["moment"]
            events = events.where(reduce(np.logical_and, ((moment < a) | (moment >= b) for a, b in clock.excluded)))
        events = events.having("day", lambda each: clock.days(each["moment"]))
        return events.having("elapsed", lambda each: clock.elapsed(each, units))
