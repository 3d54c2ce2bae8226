"""The one scan of a log: it counts what the checks need, and keeps the units' events by block."""

import logging
import operator
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Block, Columns, Engine, select, sql
from liftsift.formats import counted
from liftsift.spec import Spec
from liftsift.tasks.ingest.counting import Condition, Conditions, Tally
from liftsift.tasks.ingest.needs import Needs
from liftsift.tasks.ingest.spans import Span
from liftsift.tasks.ingest.table import Placed, Table
from liftsift.timeline import EARLIEST

log = logging.getLogger(__name__)

# These bound a block's arrays, of units by days and of events.
MOST_UNITS, MOST_CELLS, MOST_EVENTS = 2**15, 1_000_000, 1_000_000
# An odd number, to spread small ones over the bits of a key.
SPREAD = 0x1E3779B97F4A7C15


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


def place(engine: Engine, table: Table, needs: Needs, units: Table, span: Span, size: int) -> Table:
    """Make the log's partitions, of its events within the span that belong to the cohort.

    Each has its unit's `row` in the block, a `moment`, and the numbers, labels and filters that metrics read. A label
    is there as a number that stands for it, and a gap is NaN. With dates alone, the day of exposure comes after it.
    """
    link, conditions, time = table.link(units), Conditions(table, needs), "day" if table.date_only else "moment"
    coded = f"CASE WHEN {{0}} IS NOT NULL THEN (hash({{0}}) % {2**53})::DOUBLE END"
    kept = {name: name for name in (*table.numbers.values(), *table.filters.values(), "alike")}
    kept |= {name: coded.format(name) for name in table.labels.values()}
    columns = {
        **{name: name for name in ("seat", "moment", "broken")},
        "early": f"coalesce({time} < exposed, FALSE)",
        # Of the id, the counts need only its gaps.
        table.key: f"CASE WHEN {link} IS NOT NULL THEN 1::TINYINT END",
    }
    seats = exp.select(f"{link} AS link", "seat", f"{time} AS exposed").from_("cohort").subquery("seats")
    query = select(columns | kept).from_(table.name).join(seats, on=f"{link} = link", join_type="left")

    def merge(ours: _Found, theirs: _Found) -> _Found:
        tally = ours.tally.merge(theirs.tally)
        log.debug("Reading %s: %s", table.label, counted(tally.rows, "event"))
        return _Found(tally, ours.seated + theirs.seated, ours.kept.merge(theirs.kept))

    split = partial(_split, conditions.listed, list(kept), span if table.times else None, size)
    found = engine.partition(sides(table), query, split, merge)
    cohort = in_blocks(exp.select("seat").from_("cohort"), size)
    wanted = dict.fromkeys(sides(table), ("row", "moment", "alike"))
    seen, alike = engine.fold_blocks(cohort, wanted, _seen_and_alike, operator.add, np.zeros(2, np.int64)).tolist()
    counts = conditions.counts(found.tally)
    strangers = counts.rows - counts.absent[needs.keys["id"]] - found.seated
    return replace(table, counts=counts, placed=Placed(found.kept.first, found.kept.last, seen, strangers, alike))


class _Found(NamedTuple):
    tally: Tally
    seated: int
    kept: Tally


def _split(
    conditions: list[Condition], kept: list[str], span: Span | None, size: int, batch: pa.RecordBatch
) -> tuple[_Found, np.ndarray, Columns]:
    seats, moments = batch.column("seat"), batch.column("moment")
    seat, moment = _filled(seats, -1), _filled(moments, span.until if span else 0)
    times = _tally(moments.drop_null().to_numpy())
    bins = 2 * (seat >> (size.bit_length() - 1)) + 2 - _flags(batch.column("early"))
    if span:
        since = EARLIEST if span.since is None else span.since
        if moments.null_count or (times.first or 0) < since or (times.last or 0) >= span.until:
            bins[(moment < since) | (moment >= span.until)] = 0
    placed = times if not span or bins.all() else _tally(moment[bins > 0])
    columns = {"row": (seat & (size - 1)).astype(np.uint16), "moment": moment}
    for name in kept:
        column = batch.column(name)
        columns[name] = _flags(column) if column.type == pa.bool_() else column.to_numpy(zero_copy_only=False)
    tally = replace(times, rows=len(seat), met=Counter({each: each.count(batch) for each in conditions}))
    return _Found(tally, len(seat) - seats.null_count, placed), bins, columns


def _filled(column: pa.Array, gap: int) -> np.ndarray:
    return np.asarray((column.fill_null(gap) if column.null_count else column).to_numpy())


def _flags(column: pa.Array) -> np.ndarray:
    """NumPy unpacks bits ten times as fast as Arrow."""
    bits = np.frombuffer(column.buffers()[1] or b"", np.uint8)
    return np.unpackbits(bits, count=column.offset + len(column), bitorder="little")[column.offset :].view(bool)


def _tally(moments: np.ndarray) -> Tally:
    return Tally(len(moments), int(moments.min()), int(moments.max())) if len(moments) else Tally()


def _seen_and_alike(block: Block) -> np.ndarray:
    seen, alike = np.zeros(block.units.num_rows, dtype=bool), 0
    for rows in block.rows.values():
        seen[rows["row"]] = True
        keys = rows["moment"] + ((rows["alike"].astype(np.int64) << 16) + rows["row"]) * SPREAD
        keys.sort()
        alike += int(np.count_nonzero(keys[1:] == keys[:-1]))
    return np.array([np.count_nonzero(seen), alike])
