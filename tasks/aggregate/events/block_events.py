"""Selects events of one block of units by a filter and by time, and gives each its day and its time since exposure."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from liftsift.engine import Block
from liftsift.stats.array_types import Bools, Ints
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.events.join_to_units import EVENTS, BlockEvents
from liftsift.tasks.ingest.staging.row_filters import FilterIndex, RowFilter
from liftsift.timeline import DAY, LATEST

T = TypeVar("T")


class Onset(NamedTuple):
    """The names of a block's columns with the time and the day from which each unit counts."""

    time: str
    day: str


EXPOSURE, ACTIVATION = Onset("exposed_at", "exposed_day"), Onset("activated_at", "activated_day")


class Events:
    """Some events, in order of unit and time. A column is computed when it is first asked for.

    Besides the log's own columns, there are the unit's `row` in the block, the `time`, the `day`, and the time
    `elapsed` since the unit's onset.
    """

    def __init__(self, read: Callable[[str], np.ndarray]) -> None:
        self._read, self._columns = read, dict[str, np.ndarray]()
        self._index: FilterIndex | None = None

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            self._columns[name] = self._read(name)
        return self._columns[name]

    def with_column(self, name: str, compute: Callable[[Events], np.ndarray]) -> Events:
        """Return the same events with a column added or replaced."""
        return Events(lambda asked: compute(self) if asked == name else self[asked])

    def take(self, positions: Ints) -> Events:
        return Events(lambda name: self[name].take(positions, mode="clip"))

    def where(self, is_kept: Bools) -> Events:
        return self if is_kept.all() else self.take(np.flatnonzero(is_kept))

    def passing(self, conditions: RowFilter) -> Events:
        """Return the events that pass a filter, by an index that serves every filter on these events."""
        # The index must not refer to these events, or only the garbage collector could free them.
        self._index = self._index or FilterIndex(cache(self._read))
        return self.take(self._index.positions(conditions)) if conditions else self

    def followed_by(self, later: Events) -> Events:
        """Return these events and others, which for each unit must come after them."""
        both = Events(lambda name: np.concatenate([self[name], later[name]]))
        return both.take(np.argsort(both["row"], kind="stable"))

    def passes(self, conditions: RowFilter) -> Bools:
        tests = (condition.test(self[condition.column]) for condition in conditions)
        return reduce(np.logical_and, tests, np.ones(len(self["row"]), dtype=bool))


@dataclass(frozen=True, eq=False)
class LogTiming:
    """How to place the events of one log in time."""

    name: str
    is_timed: bool
    follows_exposure: bool
    """Whether both events and exposures have times."""
    date_only: bool
    first_day: int
    midnights: Ints
    """The start of each day from `first_day` on, until after the last event."""
    excluded: list[tuple[int, int]]
    """The periods whose events count for nothing."""
    complete_until: tuple[int, int]
    """The log's watermark, as a timestamp and on the wall clock."""

    @classmethod
    def of(cls, dataset: Dataset, name: str) -> LogTiming:
        timeline, table, events = dataset.timeline, dataset.tables[name], dataset.cohort_events[name]
        first, last = timeline.day(events.first or 0), timeline.day(events.last or 0)
        excluded = [timeline.bounds(period) for period in dataset.spec.exclude or () if table.is_timed]
        if table.date_only:
            excluded = [(timeline.midnight(timeline.day(since)), until) for since, until in excluded]
        return cls(
            name=name,
            is_timed=table.is_timed,
            follows_exposure=table.is_timed and dataset.cohort.first_exposure is not None,
            date_only=table.date_only,
            first_day=first,
            midnights=np.array([timeline.midnight(day) for day in range(first, last + 3)]),
            excluded=excluded,
            complete_until=(events.watermark, timeline.wall_clock(events.watermark))
            if events.watermark
            else (LATEST, LATEST),
        )

    def days(self, events: Events) -> Ints:
        """Return each event's day number in the experiment's time zone."""
        if not self.is_timed:
            return np.zeros(len(events["row"]), dtype=np.int64)
        days: Ints = (events["time"] - self.midnights[0]) // DAY
        if (np.diff(self.midnights) != DAY).any():
            days -= events["time"] < self.midnights[days]
            days += events["time"] >= self.midnights[days + 1]
        days += self.first_day
        return days

    def elapsed(self, block: Block, onset: Onset, events: Events) -> Ints:
        """Return the time from each event's unit's onset to the event, or zero if that cannot be told."""
        if not (self.follows_exposure if onset == EXPOSURE else self.is_timed):
            return np.zeros(len(events["row"]), dtype=np.int64)
        if self.date_only:
            return np.asarray((events["day"] - block[onset.day].take(events["row"])) * DAY)
        onsets = block[onset.time].take(events["row"])
        return np.asarray(np.subtract(events["time"], onsets, out=onsets))


class BlockLogs:
    """A block's events in every log. What many metrics need, such as the events' days, is computed once."""

    def __init__(self, block: Block) -> None:
        self.block, self.unit_count = block, len(block["arm"])
        self._shared: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the result that was computed for this key, or else compute it."""
        if key not in self._shared:
            self._shared[key] = compute()
        result: T = self._shared[key]
        return result

    def with_columns(self, columns: Block) -> BlockLogs:
        """Return the same events with more columns for the units. What was computed so far is still shared."""
        logs = BlockLogs({**self.block, **columns})
        logs._shared = dict(self._shared)
        return logs

    def of_units(self, is_chosen: Bools) -> BlockLogs:
        """Return the events and the columns of only some of the units."""
        new_row, block = np.cumsum(is_chosen) - 1, dict[Hashable, Any]()

        def select(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            positions = np.flatnonzero(is_chosen.take(columns["row"]))
            chosen = {name: column.take(positions) for name, column in columns.items()}
            return chosen | {"row": new_row.take(chosen["row"])}

        for name, content in self.block.items():
            if isinstance(content, BlockEvents):
                block[name] = BlockEvents(*map(select, content))
            elif isinstance(content, np.ndarray):
                block[name] = content.compress(is_chosen)
        return BlockLogs(block)

    def before(self, log: LogTiming, conditions: RowFilter = ()) -> Events:
        """Return the events before exposure that pass a filter."""
        return self._filter(log, "before", conditions)

    def after(self, log: LogTiming, conditions: RowFilter = ()) -> Events:
        """Return the events from exposure on that pass a filter. That includes all whose order is not known."""
        return self._filter(log, "after", conditions)

    def since(self, log: LogTiming, conditions: RowFilter, delay: int, onset: Onset = EXPOSURE) -> Events:
        """Return the events that pass a filter, from `delay` after the onset on."""
        if onset != EXPOSURE:
            events = self.since(log, conditions, min(delay, 0))
            events = events.with_column("elapsed", partial(log.elapsed, self.block, onset))
            return events.where(events["elapsed"] >= delay)
        after = self.after(log, conditions)
        if delay < 0:
            before = self.before(log, conditions)
            return before.where(before["elapsed"] >= delay).followed_by(after)
        return after.where(after["elapsed"] >= delay) if delay else after

    def history(self, log: LogTiming, conditions: RowFilter, delay: int) -> Events:
        """Return the events that pass a filter, from before exposure, any negative `delay` and any earlier exposure.

        Their `day` counts periods of 24 hours back from exposure plus any negative `delay`, starting at −1.
        """
        find = partial(self._find_history, log, conditions, min(delay, 0))
        return find() if conditions else self.shared((log.name, "history", min(delay, 0)), find)

    def _find_history(self, log: LogTiming, conditions: RowFilter, end: int) -> Events:
        events = self.before(log, conditions)
        if end:
            events = events.where(events["elapsed"] < end)
        if "earlier_exposure" in self.block:
            limits = self.block["earlier_exposure"] - (DAY - 1 if log.date_only else 0)
            events = events.where(events["time"] < limits.take(events["row"]) + end)
        return events.with_column("day", lambda own: (own["elapsed"] - end if end else own["elapsed"]) // DAY)

    def _filter(self, log: LogTiming, side: str, conditions: RowFilter) -> Events:
        stored = self.shared((log.name, side), partial(_open_side, self.block, log, side))
        if not conditions:
            return self.shared((log.name, side, Events), partial(self._place_in_time, log, stored))
        return self._place_in_time(log, stored.passing(conditions))

    def _place_in_time(self, log: LogTiming, stored: Events) -> Events:
        """Add the computed columns. Computing them for the events that pass is faster than selecting them."""
        events = stored.with_column("row", lambda own: own["row"].astype(np.intp))
        return events.with_column("day", log.days).with_column("elapsed", partial(log.elapsed, self.block, EXPOSURE))


def _open_side(block: Block, log: LogTiming, side: str) -> Events:
    events = Events(getattr(block[EVENTS, log.name], side).__getitem__)
    if not log.excluded:
        return events
    time = events["time"]
    return events.where(reduce(np.logical_and, ((time < start) | (time >= end) for start, end in log.excluded)))
