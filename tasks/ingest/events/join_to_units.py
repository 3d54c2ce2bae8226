"""Joins an event log to the blocks of units, in one scan that also counts the log's rows.

Each block gets its units' events under the key `(EVENTS, name of the log)`. This is the only step at which a log meets
an experiment.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from liftsift.engine import Block, Blocks, Sql, select
from liftsift.engine.arrow_columns import to_numpy
from liftsift.stats.aggregation.sorted_ranges import order_by_group_and_time
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.staging.row_counts import RowCounter
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.timeline import EARLIEST

EVENTS = "events"
# The blocks of events that belong to none.
NO_UNIT, OUTSIDE_SPAN = -1, -2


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
    unmatched_events: int = 0
    """The events whose id is not in the cohort."""
    first: int | None = None
    last: int | None = None
    watermark: int | None = None
    """For a lagging log, the time after which no conversion window closes."""

    def merge(self, other: CohortEvents) -> CohortEvents:
        ends = [time for time in (self.first, self.last, other.first, other.last) if time is not None]
        first, last = min(ends, default=None), max(ends, default=None)
        return CohortEvents(self.events + other.events, self.unmatched_events + other.unmatched_events, first, last)


def label_code_sql(label: str) -> str:
    """Return SQL for the number that stands for a label."""
    return f"CASE WHEN {label} IS NOT NULL THEN (hash({label}) % {2**53})::DOUBLE END"


def join_to_units(
    blocks: Blocks, block_rows: exp.Select, log: Table, link: str, counter: RowCounter, span: Span
) -> tuple[Blocks, Table, CohortEvents]:
    """Return the blocks with their events within the span, the log with its `counts`, and a summary of those events.

    `block_rows` says where each unit is, by the column that matches the log's column `link`.
    """
    kept: dict[str, Sql] = {name: name for name in (*log.value_columns, *log.diagnostic_columns.declared_for_blocks)}
    kept |= {label: label_code_sql(label) for label in log.labels.values()}
    kept |= {"row": 'coalesce("row", 0)'} | ({"moment": "moment"} if log.times else {})
    kept |= {"day": "day"} if log.date_only else {}
    in_span = (
        f"moment >= {EARLIEST if span.since is None else span.since} AND moment < {span.until}" if log.times else "TRUE"
    )
    block = f"CASE WHEN block IS NULL THEN {NO_UNIT} WHEN {in_span} THEN block ELSE {OUTSIDE_SPAN} END"
    query = select(counter.columns | kept | {"block": block}).from_(log.name)
    query = query.join(block_rows.subquery("units"), on=f"{link} = unit_key", join_type="left")
    id_is_missing, name, real_times = f"lacks_{log.key}", log.input.source, span if log.times else None

    def summarise(batch: pa.RecordBatch) -> list[Any]:
        return [counter.count(batch, real_times), _summarise_cohort_events(batch, id_is_missing)]

    joined, (counts, cohort_events) = blocks.join(query, list(kept), partial(_sort_events, name), summarise)
    return joined, replace(log, counts=counts), cohort_events


def _summarise_cohort_events(batch: pa.RecordBatch, id_is_missing: str) -> CohortEvents:
    block = to_numpy(batch["block"])
    events, unmatched = int(np.count_nonzero(block >= 0)), int(np.count_nonzero(block == NO_UNIT))
    times = to_numpy((batch["moment"] if events == len(batch) else batch["moment"].filter(block >= 0)).drop_null())
    first, last = (int(times.min()), int(times.max())) if len(times) else (None, None)
    return CohortEvents(events, unmatched - batch[id_is_missing].true_count, first, last)


def _sort_events(log_name: str, block: Block, events: pa.Table) -> Block:
    if "moment" not in events.column_names:
        events = events.append_column("moment", pa.repeat(0, len(events)))
        is_after = np.ones(len(events), dtype=bool)
    else:
        own, exposure = ("day", "exposed_day") if "day" in events.column_names else ("moment", "exposed_at")
        is_after = to_numpy(events[own]) >= block[exposure].take(to_numpy(events["row"]), mode="clip")
    row, units = to_numpy(events["row"]), len(block["arm"])
    order = order_by_group_and_time(is_after * units + row, to_numpy(events["moment"]))
    # Arrow's allocator reuses the memory of the unsorted events, and new memory costs more time than the sort.
    in_order = pc.take(events, order, boundscheck=False)
    columns = {name: to_numpy(in_order[name]) for name in events.column_names if name != "day"}
    columns["time"], columns["row"] = columns.pop("moment"), columns["row"].astype(np.min_scalar_type(units - 1))
    early = len(order) - np.count_nonzero(is_after)
    sides = ({name: column[part] for name, column in columns.items()} for part in (slice(early), slice(early, None)))
    return {(EVENTS, log_name): BlockEvents(*sides)}
