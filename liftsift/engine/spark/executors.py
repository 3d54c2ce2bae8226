"""What runs in Python on Spark's executors."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

import pyarrow as pa

from liftsift.engine.duck import connect

Batches = Iterator[pa.RecordBatch]
SUMMARY = "share int, summary binary"


def evaluated(query: str, timezone: str, batches: Iterable[pa.RecordBatch | pa.Table]) -> Iterator[pa.Table]:
    """A query on each batch, which it knows as `batch`, by DuckDB's rules."""
    with connect(timezone, threads="1") as connection:
        for batch in batches:
            connection.register("batch", pa.table(batch))
            found = connection.sql(query).to_arrow_table()
            yield pa.table([_for_spark(column) for column in found.columns], found.column_names)


def evaluated_batches(query: str, timezone: str, batches: Batches) -> Batches:
    return (batch for table in evaluated(query, timezone, batches) for batch in table.to_batches())


def _for_spark(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_timestamp(column.type) and column.type.tz:
        return column.cast(pa.timestamp("us", "UTC"))
    return column.cast(pa.int64(), safe=False) if pa.types.is_unsigned_integer(column.type) else column


def summarised(work: Callable[[Batches], Any], batches: Batches) -> Batches:
    from pyspark import TaskContext

    context = TaskContext.get()
    yield _packed(context.partitionId() if context else 0, work(batches))


def merged(work: Callable[[Batches], Any], merge: Callable[[Any, Any], Any], batches: Batches) -> Batches:
    parts = (pickle.loads(each.as_py()) for batch in batches for each in batch.column("summary"))
    yield _packed(0, reduce(merge, parts, work(iter(()))))


def _packed(share: int, summary: object) -> pa.RecordBatch:
    return pa.record_batch({"share": pa.array([share], pa.int32()), "summary": [pickle.dumps(summary)]})
