"""Groups the cohort's units into blocks, each small enough for NumPy to process at once. No cluster is split.

A block has an array for each of `arm`, `unit`, `id_key`, `cluster_number`, `exposed_at` and `exposed_day`, and for the
cohort's other columns, in order of cluster and unit. A missing number is NaN. Labels stay Arrow arrays.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from liftsift.engine import Block, Blocks, DuckEngine, Engine, Sql, select, sql
from liftsift.engine.arrow_columns import to_numpy
from liftsift.spec import Spec
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.formats.arrow_chunks import Reader
from liftsift.tasks.ingest.staging.staged_table import StoredColumns, Table
from liftsift.tasks.ingest.units.cohort import Cohort
from liftsift.timeline import DAY, EARLIEST, LATEST

# A unit's row in its block fits in two bytes, even if the block is a little larger than the average.
MAX_UNITS = 64_000
MAX_UNIT_VALUES = 6_000_000
# A block has about this many events, or more if there are so many metrics that each would get few.
EVENTS, EVENTS_PER_METRIC = 1_000_000, 15_000
# Each column that a thread has open holds a page or two of its file.
MAX_OPEN_COLUMNS = 1000
# The day of exposure where it is not known. Such a unit counts as exposed before every event.
UNKNOWN_DAY = EARLIEST // DAY


def group_units(engine: Engine, spec: Spec, table: Table, cohort: Cohort, events: int) -> Blocks:
    """Partition the units by cluster or by id, into blocks that also have room for their part of so many `events`."""
    columns = list_block_columns(table, cohort)
    units_per_block = min(MAX_UNITS, MAX_UNIT_VALUES // len(columns))
    if table.is_view and isinstance(engine, DuckEngine):
        if (stored := table.provenance.stored) and _can_stream(spec, table, cohort, stored):
            return _stream_from_source(engine, cohort, stored)
        return engine.blocks_in_order(select(columns).from_(cohort.table), to_block, units_per_block)
    events_per_block = min(max(EVENTS, EVENTS_PER_METRIC * len(spec.metrics)), engine.max_block_events)
    count = math.ceil(max(sum(cohort.arm_sizes) / units_per_block, events / events_per_block))
    # With an even number of blocks, two threads finish together.
    count += count % 2 if count > 1 else 0
    query = select(columns | {"id_key": table.id_key if spec.units.id else "unit"}).from_(cohort.table)
    return engine.blocks(query, "cluster_number" if cohort.clusters else "id_key", count, _to_sorted_block)


def to_block(rows: pa.Table) -> Block:
    """Convert each column to NumPy, but for text."""
    return {
        name: pa.concat_arrays(column.chunks) if _is_text(column.type) else to_numpy(column)
        for name, column in zip(rows.column_names, rows.columns, strict=True)
    }


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _to_sorted_block(rows: pa.Table) -> Block:
    keys = [to_numpy(rows[name]) for name in ("unit", "cluster_number") if name in rows.column_names]
    return to_block(rows.take(np.lexsort(keys) if keys[1:] else np.argsort(keys[0])))


def list_block_columns(table: Table, cohort: Cohort) -> dict[str, Sql]:
    columns: dict[str, Sql] = {
        "arm": "arm",
        "unit": "unit",
        "exposed_at": f"coalesce(time_us, {EARLIEST})",
        "exposed_day": f"coalesce(day, {UNKNOWN_DAY})",
    }
    if cohort.clusters:
        columns |= {name: name for name in ("cluster_number", cohort.entries.column) if name != "exposed_at"}
    if cohort.entries.strata:
        columns["stratum"] = "stratum"
    if cohort.restarted_units:
        columns["earlier_exposure"] = f"coalesce(earlier, {LATEST})"
    return columns | {name: name for name in table.value_columns}


def _can_stream(spec: Spec, table: Table, cohort: Cohort, stored: StoredColumns) -> bool:
    """Return whether Arrow can read the blocks without the engine, which exports columns at half the speed.

    Every row must be a unit, and nothing may be needed but its variant and plain numbers.
    """
    needs_unit_numbers = spec.fdr.correlation == "buckets" or any(
        m.forest or m.bootstrap for m in spec.metrics.values()
    )
    raw = [stored.variant.sql, *stored.numbers.values()]
    return (
        not (needs_unit_numbers or cohort.has_repeats_or_clusters or spec.units.time or table.excluded_rows)
        and not (spec.units.id and table.counts.missing_by_column[spec.units.id])
        and table.value_columns == list(stored.numbers)
        and stored.arrow_chunks.holds_names(stored.variant.sql)
        and len(set(raw)) == len(raw)
    )


def _stream_from_source(engine: DuckEngine, cohort: Cohort, stored: StoredColumns) -> Blocks:
    variant = stored.variant
    arms = {written: arm for arm, name in enumerate(cohort.variants) for written in cohort.spellings.get(name, [name])}
    cells = engine.rows(
        sql(
            f"SELECT {variant.sql}, $name FROM (SELECT DISTINCT {variant.sql} FROM {stored.view})",
            name=values.text(variant),
        )
    )
    arm_of_cell = {cell: arms[name] for cell, name in cells if name in arms}

    def read(reader: Reader) -> Iterator[Block]:
        for batch in reader():
            variants = batch.column(0).dictionary_encode()
            arm_of_code = np.array([*(arm_of_cell.get(cell, -1) for cell in variants.dictionary.to_pylist()), -1])
            arm = arm_of_code.take(to_numpy(variants.indices, -1))
            numbers = (column.cast(pa.float64(), safe=False) for column in batch.columns[1:])
            block: Block = dict(zip(["arm", *stored.numbers], [arm, *map(to_numpy, numbers)], strict=True))
            yield block if arm.min(initial=0) >= 0 else {name: column[arm >= 0] for name, column in block.items()}

    names = [stored.arrow_chunks.fields[raw].name for raw in (variant.sql, *stored.numbers.values())]
    readers = [partial(read, reader) for reader in stored.arrow_chunks.read(names)]
    return engine.streamed_blocks(list(readers), max_threads=MAX_OPEN_COLUMNS // len(names))
