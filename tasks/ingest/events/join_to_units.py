"""Joins an event log to the blocks of units, in one scan that also counts the log's rows.

Events are partitioned as the units were, and each block finds its own among them. That is several times as fast as one
large join, since a block's ids fit in the processor's cache. It keeps them under the key `(EVENTS, name of the log)`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftsift.engine import Block, Blocks, Sql, fast_hash, select
from liftsift.engine.arrow_columns import to_numpy
from liftsift.stats.aggregation.sorted_ranges import order_by_group_and_time
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.staging.row_counts import RowCounter
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.units.cohort import Cohort
from liftsift.timeline import EARLIEST, LATEST

EVENTS = "events"
# A log with more events than this for each unit is probably mostly of other users, whose events are not worth keeping.
MAX_EVENTS_PER_UNIT = 50


class BlockEvents(NamedTuple):
    """A block's events from `before` their units' exposure, and the rest, each in order of unit and time.

    The columns are the unit's `row` in the block, the `time`, and the log's value columns. A missing number is NaN, and
    a label is the number that `label_code_sql` gives. With dates alone, the day of exposure counts as after it.
    """

    before: dict[str, np.ndarray]
    after: dict[str, np.ndarray]


@dataclass(frozen=True)
class CohortEvents:
    """A summary of the events in one event log that belong to the cohort."""

    events: int = 0
    matched_rows: int = 0
    """The rows whose id is in the cohort, including those with a missing or impossible time."""
    first: int | None = None
    last: int | None = None
    watermark: int | None = None
    """For a lagging log, the time after which no conversion window closes."""

    def merge(self, other: CohortEvents) -> CohortEvents:
        ends = [time for time in (self.first, self.last, other.first, other.last) if time is not None]
        first, last = min(ends, default=None), max(ends, default=None)
        return CohortEvents(self.events + other.events, self.matched_rows + other.matched_rows, first, last)


def label_code_sql(label: str) -> str:
    """Return SQL for the number that stands for a label."""
    return f"CASE WHEN {label} IS NOT NULL THEN ({fast_hash(label)} % {2**53})::DOUBLE END"


def join_to_units(
    blocks: Blocks, cohort: Cohort, units: Table, log: Table, counter: RowCounter, span: Span
) -> tuple[Blocks, Table, CohortEvents]:
    """Return the blocks with their events within the span, the log with its `counts`, and a summary of those events."""
    kept: dict[str, Sql] = {name: name for name in (*log.value_columns, *log.diagnostic_columns.declared_for_blocks)}
    kept |= {label: label_code_sql(label) for label in log.labels.values()}
    kept |= {"id_key": log.id_key} | ({"time_us": "time_us"} if log.is_timed else {})
    kept |= {"day": "day"} if log.date_only else {}
    # `id_key` replaces the counter's column of that name. Both are NULL exactly where the id is missing.
    query, key = select(counter.columns | kept).from_(log.name), "id_key"
    if cohort.clusters or log.input.rows > MAX_EVENTS_PER_UNIT * sum(cohort.arm_sizes):
        link, key = log.join_column(units), "block_key"
        keys = select({"unit_id": link, key: "cluster_number" if cohort.clusters else units.id_key}).from_(cohort.table)
        query = query.select(key).join(keys.subquery("units"), on=f"{link} = unit_id", join_type="left")
    name, real_times = log.input.source, span if log.is_timed else None

    def attach(block: Block, rows: pa.Table) -> tuple[Block, list[Any]]:
        events, summary = _sort_events(block, rows, span)
        return {(EVENTS, name): events}, [None, summary]

    joined, (counts, events) = blocks.join(
        query, key, list(kept), attach, lambda batch: [counter.count(batch, real_times), None]
    )
    return joined, replace(log, counts=counts), events


def _sort_events(block: Block, rows: pa.Table, span: Span) -> tuple[BlockEvents, CohortEvents]:
    """Keep the rows of a block's units that are within the span, and sort them."""
    units, is_timed = len(block["arm"]), "time_us" in rows.column_names
    row = to_numpy(pc.index_in(rows["id_key"], pa.array(block["id_key"])), -1)
    time = to_numpy(rows["time_us"], LATEST) if is_timed else np.zeros(len(row), dtype=np.int64)
    matched = np.count_nonzero(is_kept := row >= 0)
    if is_timed:
        is_kept &= (time >= (EARLIEST if span.since is None else span.since)) & (time < span.until)
    if not is_kept.all():
        rows, row, time = rows.filter(is_kept), row.compress(is_kept), time.compress(is_kept)
    own, exposure = (to_numpy(rows["day"]), "exposed_day") if "day" in rows.column_names else (time, "exposed_at")
    is_after = own >= block[exposure].take(row) if is_timed else np.ones(len(row), dtype=bool)
    order = order_by_group_and_time(is_after * np.int32(units) + row, time)
    unsorted = {"time": time, "row": row.astype(np.min_scalar_type(units - 1))}
    columns = {
        name: (unsorted[name] if name in unsorted else to_numpy(rows[name])).take(order, mode="clip")
        for name in {*unsorted, *rows.column_names} - {"id_key", "time_us", "day"}
    }
    early = len(order) - np.count_nonzero(is_after)
    sides = ({name: column[part] for name, column in columns.items()} for part in (slice(early), slice(early, None)))
    first, last = (int(time.min()), int(time.max())) if is_timed and len(time) else (None, None)
    return BlockEvents(*sides), CohortEvents(len(order), int(matched), first, last)
