"""Defines a metric on events: which events count, for which units, and from which point in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import product

import numpy as np

from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec.metrics import Step
from liftsift.stats.aggregation.aggregates import Aggregate
from liftsift.stats.aggregation.sorted_ranges import count_edges_below, find_runs
from liftsift.stats.array_types import Floats, Ints
from liftsift.tasks.aggregate.events.block_events import ACTIVATION, EXPOSURE, BlockLogs, Events, LogTiming, Onset
from liftsift.tasks.aggregate.events.funnels import FunnelStep, complete_steps
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.staging.row_filters import RowFilter
from liftsift.timeline import DAY, Timeline, to_microseconds


@dataclass(frozen=True, eq=False)
class Looks:
    """The times at which metrics are read: the ends of some `days`, and last the readout's own cutoff."""

    days: Ints
    cutoffs: Ints
    wall_clock_cutoffs: Ints

    @classmethod
    def of(cls, timeline: Timeline, days: Sequence[int] = ()) -> Looks:
        cutoffs = [*(timeline.midnight(day + 1) for day in days), timeline.cutoff]
        return cls(np.array(days, dtype=np.int64), np.array(cutoffs), np.array(list(map(timeline.wall_clock, cutoffs))))

    def __len__(self) -> int:
        return len(self.cutoffs)

    def first_including(self, events: Events) -> Ints:
        """Return the first look that includes each event."""
        if len(self) == 1:
            return np.zeros(len(events["row"]), dtype=np.int64)
        look_of_day = np.searchsorted(self.days, np.arange(self.days[0], self.days[-1] + 2))
        return np.asarray(look_of_day.take(events["day"] - self.days[0], mode="clip"))


@dataclass(frozen=True, eq=False)
class EventMetric:
    """A metric on events. `conditions`, `column` and `by` name columns of its log's blocks.

    Its conversion window opens `delay` after the `onset`, and closes `window_end` after it. A funnel has `steps`.
    """

    aggregate: Aggregate
    log: LogTiming
    conditions: RowFilter
    column: str | None
    by: str | None
    onset: Onset
    delay: int
    window_end: int | None
    drops_missing: bool
    steps: tuple[FunnelStep, ...]

    def in_window(self, logs: BlockLogs) -> Events:
        """Return the events in the conversion window that pass the filter and have a value."""
        return self.with_values(self._in_window(logs, self.log, self.conditions))

    def in_history(self, logs: BlockLogs) -> Events:
        """Return the events before the experiment that pass the filter and have a value."""
        return self.with_values(logs.history(self.log, self.conditions, self.delay))

    def with_values(self, events: Events) -> Events:
        """Return the events that have a value in the metric's column, if it has one, with that as their `value`."""
        if (column := self.column) is None:
            return events
        return events.where(~np.isnan(events[column])).with_column("value", lambda own: own[column])

    def selected(self, events: Events) -> Events:
        """Return the events that the aggregate counts, such as only the first of each day."""
        positions = self.aggregate.select(events)
        return events if positions is None else events.take(positions)

    def without_zeros(self, events: Events) -> Events:
        """Leave out the events whose value is zero, if they change nothing and are many, as views are beside orders."""
        if not self.aggregate.ignores_zeros:
            return events
        is_nonzero = events["value"] != 0
        return events.where(is_nonzero) if 2 * np.count_nonzero(is_nonzero) < len(is_nonzero) else events

    def counted(self, logs: BlockLogs) -> Events:
        """Return the events that make up the metric's value in the experiment."""
        return self.completed_steps(logs)[-1] if self.steps else self.selected(self.in_window(logs))

    def completed_steps(self, logs: BlockLogs) -> list[Events]:
        """Return the events with which units completed each step of a funnel."""
        events_by_log = {step.log.name: self._in_window(logs, step.log, ()) for step in self.steps}
        return list(complete_steps(self.steps, events_by_log, logs.unit_count))

    def totals(self, events: Events) -> tuple[Ints, Floats]:
        """Return the rows of the units whose value these events change, and the aggregate of each one's."""
        events = events if self.drops_missing else self.without_zeros(events)
        starts, stops = find_runs(events["row"])
        return events["row"].take(starts), self.aggregate.combine(events, starts, stops)

    def first_look(self, logs: BlockLogs, looks: Looks) -> Ints:
        """Return the first look by which each unit's onset has come and its window has closed, or else `len(looks)`."""
        key = (looks, self.log.name, self.onset, self.window_end, self._complete_until)
        return logs.shared(key, partial(self._find_first_look, logs, looks))

    @property
    def _complete_until(self) -> tuple[int, int]:
        """The earliest watermark of the logs that it reads."""
        return min(log.complete_until for log in (self.log, *(step.log for step in self.steps)))

    def _find_first_look(self, logs: BlockLogs, looks: Looks) -> Ints:
        time, day = np.asarray(logs.block[self.onset.time]), np.asarray(logs.block[self.onset.day])
        first = count_edges_below(looks.cutoffs - 1, time)
        if self.window_end is None:
            return first
        cutoffs, wall_clock = map(np.minimum, (looks.cutoffs, looks.wall_clock_cutoffs), self._complete_until)
        if self.log.date_only:
            closed = count_edges_below((wall_clock - self.window_end) // DAY, day)
        else:
            closed = count_edges_below(cutoffs - self.window_end, time)
        return np.maximum(first, closed)

    def _in_window(self, logs: BlockLogs, log: LogTiming, conditions: RowFilter) -> Events:
        events = logs.since(log, conditions, self.delay, self.onset)
        return events if self.window_end is None else events.where(events["elapsed"] < self.window_end)


def define_step(dataset: Dataset, step: Step) -> FunnelStep:
    return FunnelStep(LogTiming.of(dataset, step.events), dataset.tables[step.events].filter(step.where))


def define_event_metrics(dataset: Dataset) -> dict[str, EventMetric]:
    """Return the definitions of the spec's metrics on events, or raise InputError for a window that cannot be used."""
    spec, logs, metrics = dataset.spec, {name: LogTiming.of(dataset, name) for name in dataset.logs}, {}
    for name, metric in spec.metrics.items():
        if not (metric.events and metric.aggregator):
            continue
        table = dataset.tables[metric.events]
        for used, span in product(
            [table, *(dataset.tables[step.events] for step in metric.steps)], (metric.delay, metric.window)
        ):
            if span and used.date_only and used.rows and span % timedelta(days=1):
                raise InputError(
                    f"{used.label}: the events have dates but no times, "
                    f"so the `window` and `delay` of {quote(name)} must be whole days."
                )
        metrics[name] = EventMetric(
            aggregate=metric.aggregator,
            log=logs[metric.events],
            conditions=table.filter(metric.where),
            column=(table.numbers if metric.reads_numbers else table.labels)[metric.column] if metric.column else None,
            by=table.labels[metric.by] if metric.by else None,
            onset=ACTIVATION if spec.activation else EXPOSURE,
            delay=to_microseconds(metric.delay),
            window_end=to_microseconds(metric.delay) + to_microseconds(metric.window) if metric.window else None,
            drops_missing=metric.drops_missing,
            steps=tuple(define_step(dataset, step) for step in metric.steps),
        )
    return metrics
