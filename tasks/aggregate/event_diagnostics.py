"""Counts what the data-quality checks need to know about the cohort's events, in one pass."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sqlglot import exp

from liftsift.engine import Block, Columns, Engine
from liftsift.stats.array_types import Ints
from liftsift.stats.diagnostics.outage_in_one_arm import DailyEvents
from liftsift.tasks.aggregate.metrics.event_blocks import Events, Log, numbers
from liftsift.tasks.aggregate.metrics.event_metrics import Measure, columns_for, logs_of, measures
from liftsift.tasks.aggregate.progress_logging import reporting
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.events.scan_event_log import in_blocks, sides
from liftsift.tasks.ingest.staging.diagnostic_columns import DiagnosticColumns
from liftsift.timeline import DAY, HOUR, weekday

MOST_DAYS, AGES = 366, 32
# These units tell how events clump well enough.
SAMPLED_UNITS = 2**16
# The stretches before exposure in which events may pile up. The last is only a yardstick for the one before.
LEAD_TIMES = np.array([HOUR // 360, HOUR // 60, HOUR // 6, HOUR, 6 * HOUR, DAY])
# An odd number, to spread small ones over the bits of a key.
SPREAD = 0x1E3779B97F4A7C15

Sums = dict[tuple[str, object], np.ndarray]


@dataclass(frozen=True, eq=False)
class EventStream:
    """Daily counts of the events that some `metrics` share.

    `near_exposure_counts` has three counts by arm and by each of the `LEAD_TIMES`: the units with an event at most that
    long before exposure, those events, and the units with an event as soon after it. It is None unless both events and
    exposures have a time of day.
    """

    log: str
    metrics: list[str]
    opens: int
    daily: DailyEvents
    near_exposure_counts: Ints | None


@dataclass(frozen=True)
class EventDiagnostics:
    """The event counts that the data-quality checks use.

    By event log, it has the number of units that appear in it, and of events that may be duplicates of another.
    """

    days: range
    seen: Counter[str]
    possible_duplicates: Counter[str]
    streams: list[EventStream]


def collect_event_diagnostics(engine: Engine, dataset: Dataset) -> EventDiagnostics:
    if not dataset.logs:
        return EventDiagnostics(range(0), Counter(), Counter(), [])
    days, chosen, sharing = _days(dataset), dict[object, Measure](), dict[object, list[str]]()
    for name, each in measures(dataset, dataset.spec.metrics).items():
        if each.clock.is_timed and days:
            chosen.setdefault(key := (each.clock.after, each.passes, each.column, min(each.opens, 0)), each)
            sharing.setdefault(key, []).append(name)
    arms, timed = len(dataset.cohort.variants), bool(dataset.units.times) and not dataset.units.date_only
    hashed = {name: (sides(table), table.diagnostic_columns) for name, table in dataset.logs.items()}

    def work(block: Block) -> Sums:
        counter, logs = _Counter(block, days, arms), logs_of(block, chosen.values())
        found: Sums = {("log", name): _seen_and_alike(block, *each) for name, each in hashed.items()}
        for key, each in chosen.items():
            parts = counter.parts(each, logs[each.index], with_leads=timed and not each.clock.date_only)
            found |= {(name, key): part for name, part in parts}
        return found | {("entered", None): counter.entered()}

    wanted = columns_for(after=chosen.values(), before=chosen.values())
    wanted = {side: [*wanted.get(side, ("row", "moment")), *its.alike] for own, its in hashed.values() for side in own}
    units = in_blocks(exp.select("seat", "arm", "moment", "day").from_("cohort"), dataset.block_size)
    found = engine.fold_blocks(units, wanted, reporting(dataset, "Checking events", work), _added, Sums())
    streams = [
        EventStream(
            log=str(dataset.spec.metrics[names[0]].events),
            metrics=names,
            opens=min(chosen[key].opens, 0),
            daily=_daily(
                days, found["events", key], found["entered", None], found["clumps", key], found["totals", key]
            ),
            near_exposure_counts=found.get(("leads", key)),
        )
        for key, names in sharing.items()
    ]
    seen, alike = (Counter({name: int(found["log", name][place]) for name in hashed}) for place in (0, 1))
    return EventDiagnostics(days, seen, alike, streams)


def _days(dataset: Dataset) -> range:
    """From the first exposure to the last event, or the latest of those days."""
    marks, exposed = dataset.event_days, dataset.cohort.extent
    if not marks:
        return range(0)
    first = dataset.timeline.day(exposed.first) if exposed else min(marks)
    return range(max(first, max(marks) + 1 - MOST_DAYS), max(marks) + 1)


def _added(ours: Sums, theirs: Sums) -> Sums:
    return ours | {key: ours.get(key, 0) + each for key, each in theirs.items()}


def _seen_and_alike(block: Block, partitions: tuple[str, str], watched: DiagnosticColumns) -> Ints:
    """Copies of an event with an id may lie on both sides of exposure."""
    seen, alike, both = np.zeros(block.units.num_rows, dtype=bool), 0, [block.rows[each] for each in partitions]
    for rows in both:
        seen[rows["row"]] = True
    for name in watched.alike:
        if watched.event_ids:
            parts = [np.concatenate([rows[name] + rows["row"].astype(np.int64) * SPREAD for rows in both])]
        else:
            parts = [_timed_keys(rows[name], rows) for rows in both]
        for keys in parts:
            keys.sort()
            alike += int(np.count_nonzero(keys[1:] == keys[:-1]))
    return np.array([np.count_nonzero(seen), alike])


def _timed_keys(content: np.ndarray, rows: Columns) -> Ints:
    keys: Ints = np.multiply(content.astype(np.int32) << 16 | rows["row"], SPREAD, dtype=np.int64)
    keys += rows["moment"]
    return keys


class _Counter:
    """Counts a block's events. A unit's `entry` is a day among the `days`, or one before them."""

    def __init__(self, block: Block, days: range, arms: int) -> None:
        self._days, self._arms, self._arm = days, arms, numbers(block.units, "arm").astype(np.intp)
        entry = block.units.column("day").fill_null(days.start - AGES).to_numpy().astype(np.intp) - days.start
        self._entry, self._is_sampled = np.maximum(entry, 1 - AGES), numbers(block.units, "seat") < SAMPLED_UNITS

    def entered(self) -> Ints:
        """By arm and day, from that of the oldest age on the first day. Later units are in a last column."""
        width = len(self._days) + AGES
        cells = self._arm * width + np.minimum(self._entry + AGES - 1, width - 1)
        return np.bincount(cells, minlength=self._arms * width).reshape(self._arms, width)

    def parts(self, measure: Measure, log: Log, *, with_leads: bool) -> Iterator[tuple[str, np.ndarray]]:
        events, days = _own(measure, log.after), len(self._days)
        row, day = events["row"], events["day"] - self._days.start
        if len(day) and (day.min() < 0 or day.max() >= days):
            row, day = (each[(day >= 0) & (day < days)] for each in (row, day))
        age = np.clip(day - self._entry.take(row), 0, AGES - 1)
        cells = ((self._arm * AGES).take(row) + age) * days + day
        yield "events", np.bincount(cells, minlength=self._arms * AGES * days).reshape(self._arms, AGES, days)

        sampled = np.flatnonzero(self._is_sampled.take(row)) if self._is_sampled.any() else np.zeros(0, np.intp)
        cells, counts = np.unique(row[sampled] * days + day[sampled], return_counts=True)
        yield "clumps", np.array([np.bincount(cells % days, counts**power, days) for power in (1, 2)], dtype=float)
        yield "totals", np.sum(np.bincount(row[sampled]).astype(float) ** 2, keepdims=True)
        if with_leads:
            yield "leads", self._leads(measure, log)

    def _leads(self, measure: Measure, log: Log) -> Ints:
        opens = min(measure.opens, 0)
        before = log.before.where(log.before["elapsed"] >= opens - LEAD_TIMES[-1])
        before = _own(measure, before.where(before["elapsed"] < opens))
        after = _own(measure, log.after.where(log.after["elapsed"] < LEAD_TIMES[2]))
        found = np.zeros((3, self._arms, len(LEAD_TIMES)), dtype=np.int64)
        for place, lead in enumerate(LEAD_TIMES):
            rows = before["row"][before["elapsed"] >= opens - lead]
            for kind, each in enumerate((np.unique(rows), rows, np.unique(after["row"][after["elapsed"] < lead]))):
                found[kind, :, place] = np.bincount(self._arm.take(each), minlength=self._arms)
        return found


def _own(measure: Measure, events: Events) -> Events:
    """An amount of zero adds nothing, so tracking that sends zeros is lost too."""
    events = events.where(events[measure.passes]) if measure.passes else events
    return events.where(np.abs(events[measure.column]) > 0) if measure.column else events


def _daily(days: range, events: Ints, entered: Ints, clumps: np.ndarray, totals: np.ndarray) -> DailyEvents:
    by_age = [entered[:, AGES - 1 - age :][:, : len(days)] for age in range(AGES - 1)]
    units = np.stack([*by_age, np.cumsum(entered, axis=1)[:, : len(days)]], axis=1)
    counts, squares = clumps
    most = np.sqrt(squares).sum() ** 2 - squares.sum()
    persistence = float(np.clip((totals[0] - squares.sum()) / max(most, 1), 0, 1))
    clump = np.where(counts > 0, squares / np.maximum(counts, 1), max(squares.sum() / max(counts.sum(), 1), 1))
    return DailyEvents(events.astype(float), units.astype(float), clump, persistence, weekday(np.array(days)))
