"""The Python functions that run on Spark's executors."""

import gc
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, reduce
from itertools import chain, groupby
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from liftsift.engine.count_duplicates import repeats_in
from liftsift.engine.duckdb_engine import BATCH_ROWS, BATCH_VALUES, connect
from liftsift.engine.interface import Places
from liftsift.engine.spark.arrow_batches import Batches, by_key, packed, packed_value, packs_in, scattered, slices
from liftsift.engine.thread_pool import reuse_memory

Tables = Iterator[pa.Table]
Inputs = Mapping[str, pa.Table | str]
"""The tables of a query, by their names. Each has its rows, or is a query for them."""

# So much is queried at once.
CHUNK_BYTES = 32_000_000
# A stored pack's key is its share's number, shifted this far, and its first row's place there.
PLACE_BITS = 40


def prepared(work: Callable[[Batches], Batches], batches: Batches) -> Batches:
    """Every task runs through this."""
    _settle(len(sys.modules))
    return work(batches)


@cache
def _settle(modules: int) -> None:
    """Spark collects all garbage after each task. With our libraries loaded, that takes longer than most tasks."""
    reuse_memory()
    gc.collect()
    gc.freeze()


@cache
def _connection(timezone: str) -> duckdb.DuckDBPyConnection:
    return connect(timezone, threads="1")


def evaluated(query: str, timezone: str, inputs: Inputs) -> pa.Table:
    with _connection(timezone).cursor() as cursor:
        for name, table in inputs.items():
            if isinstance(table, str):
                cursor.execute(f"CREATE TEMPORARY VIEW {name} AS {table}")
            else:
                cursor.register(name, table)
        return cursor.sql(query).to_arrow_table()


def chunks(tables: Iterable[pa.Table]) -> Tables:
    held, size = [], 0
    for table in tables:
        held.append(table)
        if (size := size + table.nbytes) >= CHUNK_BYTES:
            yield pa.concat_tables(held)
            held, size = [], 0
    if held:
        yield pa.concat_tables(held)


def of_rows(batches: Batches) -> Tables:
    return chunks(map(pa.table, batches))


def of_packs(names: Sequence[str], batches: Batches) -> Tables:
    return chunks(pack.table(names) for pack in packs_in(batches))


def of_keys(names: Sequence[str], batches: Batches) -> Tables:
    return (pa.concat_tables(pack.table(names) for pack in packs) for _, packs in by_key(batches))


def paired(left: pa.Schema, right: pa.Schema, batches: Batches) -> Iterator[Inputs]:
    """For each key, all of the right side's rows, whose packs come first, with a chunk of the left's at a time."""
    for _, packs in by_key(batches):
        held = right.empty_table()
        for is_left, own in groupby(packs, key=lambda pack: pack.part):
            if is_left:
                yield from ({"lefts": rows, "rights": held} for rows in chunks(each.table(left.names) for each in own))
            else:
                held = pa.concat_tables(each.table(right.names) for each in own)


def to_packs(tables: Tables) -> Batches:
    key = _share() << PLACE_BITS
    for rows in chain.from_iterable(map(slices, chunks(tables))):
        yield from packed([(key, 0, rows)])
        key += len(rows)


def to_keys(column: str, part: int, tables: Tables) -> Batches:
    return packed(chain.from_iterable(scattered(table, column, part) for table in chunks(tables)))


def to_rows(tables: Tables) -> Batches:
    return (batch for table in tables for batch in for_spark(table).to_batches())


def for_spark(table: pa.Table) -> pa.Table:
    def plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_timestamp(column.type) and column.type.tz:
            return column.cast(pa.timestamp("us", "UTC"))
        return column.cast(pa.int64(), safe=False) if pa.types.is_unsigned_integer(column.type) else column

    return pa.table(list(map(plain, table.columns)), table.column_names)


def in_batches(tables: Iterable[pa.Table]) -> Batches:
    for table in filter(len, tables):
        step = min(BATCH_ROWS, BATCH_VALUES // table.num_columns)
        yield from (pa.concat_batches(table.slice(start, step).to_batches()) for start in range(0, len(table), step))


def values_at(places: Places, tables: Tables) -> tuple[int, list[float]]:
    values = np.sort(pa.concat_tables(tables).column(0).to_numpy())
    return len(values), values.take(np.array(places(len(values)), dtype=np.intp)).tolist()


def repeats(tables: Tables) -> int:
    return sum(repeats_in(np.sort(table.column(0).to_numpy())) for table in tables)


def summarised(work: Callable[[Any], Any], items: Iterator[Any]) -> Batches:
    yield packed_value(_share(), work(items))


def merged(merge: Callable[[Any, Any], Any], batches: Batches) -> Batches:
    yield packed_value(0, reduce(merge, (pack.value() for pack in packs_in(batches))))


def _share() -> int:
    from pyspark import TaskContext

    context = TaskContext.get()
    return context.partitionId() if context else 0
