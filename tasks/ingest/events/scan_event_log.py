"""Scans an event log once, to count what the checks need and to partition the cohort's events by blocks of units."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Columns, Engine, select, sql
from liftsift.engine.integer_lookup import Lookup
from liftsift.engine.unit_blocks import Split
from liftsift.formatting import pluralize
from liftsift.spec import Spec
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.events.time_coverage import Hours
from liftsift.tasks.ingest.staging.counts_for_checks import Condition, Conditions, Tally
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.staged_table import CohortEvents, Table
from liftsift.timeline import EARLIEST, LATEST

log = logging.getLogger(__name__)

# These bound a block's arrays, of units by days and of events.
MOST_UNITS, MOST_CELLS, MOST_EVENTS = 2**15, 1_000_000, 1_000_000
UNSEATED, ANCIENT, FUTURE = Condition("unseated"), Condition("ancient"), Condition("future")
# A table of so many ids takes 200 MB, outside the engine's memory limit.
MOST_LOOKED_UP = 5_000_000

Seating = Callable[[pa.RecordBatch], tuple[np.ndarray, np.ndarray]]
"""Each event's unit's seat, or −1, and whether it precedes that unit's exposure."""


def block_size(spec: Spec, units: int, events: int) -> int:
    """The number of units in a block: a power of two."""
    most = min(MOST_UNITS, MOST_CELLS // max(spec.pre_days, 1), MOST_EVENTS * units // max(events, 1))
    return 1 << (max(most, 1).bit_length() - 1)


def in_blocks(query: exp.Select, size: int) -> exp.Select:
    """A query on the cohort's rows, with their `block`."""
    return query.select(sql(f"(seat // {size} + 1)::INTEGER AS block"))


def sides(table: Table) -> tuple[str, str]:
    """The names of a log's partitions: its events before their units' exposure, and the rest."""
    return f"{table.name}_before", f"{table.name}_after"


def coded(label: str) -> str:
    """SQL for the number that stands for a label."""
    return f"CASE WHEN {label} IS NOT NULL THEN (hash({label}) % {2**53})::DOUBLE END"


def place(engine: Engine, table: Table, needs: RequiredColumns, units: Table, span: Span, size: int) -> Table:
    """Make the log's partitions, of its events within the span that belong to the cohort.

    Each has its unit's `row` in the block, a `moment`, and the numbers, labels and filters that metrics read. A label
    is there as a number that stands for it, and a gap is NaN. With dates alone, the day of exposure comes after it.
    """
    link, conditions, time = table.link(units), Conditions(table, needs), "day" if table.date_only else "moment"
    kept = {name: name for name in (*table.numbers.values(), *table.filters.values(), *table.diagnostic_columns.alike)}
    kept |= {name: coded(name) for name in table.labels.values()}
    columns, within = {"moment": "moment", "broken": "broken", **kept}, span if table.times else None
    if link == "whole_id" and units.rows <= MOST_LOOKED_UP:
        query = select(columns | {link: link, time: time}).from_(table.name)
        beside = f"SELECT seat, whole_id, coalesce({time}, {EARLIEST}) AS exposed FROM cohort"
    else:
        # Of the id, the counts need only its gaps.
        columns |= {table.key: f"CASE WHEN {link} IS NOT NULL THEN 1::TINYINT END"}
        columns |= {"seat": "seat", "early": f"coalesce({time} < exposed, FALSE)"}
        seats = exp.select(f"{link} AS link", "seat", f"{time} AS exposed").from_("cohort").subquery("seats")
        query, beside = select(columns).from_(table.name).join(seats, on=f"{link} = link", join_type="left"), None

    def merge(ours: _Found, theirs: _Found) -> _Found:
        found = _Found(ours.every.merge(theirs.every), ours.hours.merge(theirs.hours), ours.placed.merge(theirs.placed))
        log.debug("Reading %s: %s", table.label, pluralize(found.every.rows, "event"))
        return found

    def splitter(cohort: pa.Table) -> Split[_Found]:
        seating = _looking_up(cohort, time) if beside else _as_joined
        return partial(_split, seating, conditions, list(kept), within, size)

    every, hours, placed = engine.partition(sides(table), query, splitter, merge, beside)
    extent = hours.extent()
    counts = conditions.counts(every, *((hours.first, hours.last) if extent else (None, None)))
    first, last = map(int, placed.ends["moment"]) if placed.ends else (None, None)
    return replace(
        table,
        extent=extent,
        counts=replace(counts, too_old=every.met[ANCIENT], in_future=every.met[FUTURE]),
        cohort_events=CohortEvents(
            first, last, placed.rows, every.met[UNSEATED] - counts.missing_by_column[needs.keys["id"]]
        ),
    )


class _Found(NamedTuple):
    every: Tally
    hours: Hours
    placed: Tally


def _as_joined(batch: pa.RecordBatch) -> tuple[np.ndarray, np.ndarray]:
    return _filled(batch.column("seat"), -1), _flags(batch.column("early"))


def _looking_up(cohort: pa.Table, time: str) -> Seating:
    keys, exposed, seats = *np.empty((2, len(cohort)), dtype=np.int64), cohort.column("seat").to_numpy()
    keys[seats], exposed[seats] = cohort.column("whole_id").to_numpy(), cohort.column("exposed").to_numpy()
    lookup, earliest, latest = Lookup(keys), exposed.min(initial=LATEST), exposed.max(initial=EARLIEST)

    def seating(batch: pa.RecordBatch) -> tuple[np.ndarray, np.ndarray]:
        ids, times = batch.column("whole_id"), _filled(batch.column(time).cast(pa.int64()), LATEST)
        seat = lookup.find(_filled(ids, 0))
        seat = np.where(_flags(ids.is_null()), -1, seat) if ids.null_count else seat
        # Only while units were entering does it matter whose event it is.
        early = times < latest
        unsure = np.flatnonzero(early & (times >= earliest))
        early[unsure] = times.take(unsure) < exposed.take(seat.take(unsure))
        return seat, early & (seat >= 0)

    return seating


def _split(
    seating: Seating, conditions: Conditions, kept: list[str], span: Span | None, size: int, batch: pa.RecordBatch
) -> tuple[_Found, np.ndarray, Columns]:
    (seat, early), moments = seating(batch), batch.column("moment")
    moment, times = _filled(moments, span.until if span else 0), moments.drop_null().to_numpy()
    met, hours = (
        Counter({each: each.count(batch) for each in conditions.listed} | {UNSEATED: int(np.count_nonzero(seat < 0))}),
        Hours(),
    )
    bins = 2 * (seat.astype(np.int32) >> (size.bit_length() - 1)) + 2 - early
    if span and len(seat):
        since, (first, last) = EARLIEST if span.since is None else span.since, _ends(moment)
        if first < since or last >= span.until:
            bins[(moment < since) | (moment >= span.until)] = 0
            ancient, future = times < span.ancient, times > span.future
            met, times = (
                met + Counter({ANCIENT: int(ancient.sum()), FUTURE: int(future.sum())}),
                times[~(ancient | future)],
            )
        hours = Hours.of(times)
    columns = {"row": seat.astype(np.uint16) & (size - 1), "moment": moment}
    for name in kept:
        column = batch.column(name)
        columns[name] = _flags(column) if column.type == pa.bool_() else column.to_numpy(zero_copy_only=False)
    ends = {
        name: _ends(columns[name]) for name in conditions.measured.values() if batch.column(name).null_count < len(seat)
    }
    events = int(np.count_nonzero(bins > 0))
    within = (hours.first, hours.last) if events == len(seat) or not events else _ends(moment[bins > 0])
    placed = Tally(events, ends={"moment": within} if span and events else {})
    return _Found(Tally(len(seat), met, ends), hours, placed), bins, columns


def _ends(values: np.ndarray) -> tuple[Any, Any]:
    return np.fmin.reduce(values).item(), np.fmax.reduce(values).item()


def _filled(column: pa.Array, gap: int) -> np.ndarray:
    return np.asarray((column.fill_null(gap) if column.null_count else column).to_numpy())


def _flags(column: pa.Array) -> np.ndarray:
    """NumPy unpacks bits ten times as fast as Arrow."""
    bits = np.frombuffer(column.buffers()[1] or b"", np.uint8)
    return np.unpackbits(bits, count=column.offset + len(column), bitorder="little")[column.offset :].view(bool)
