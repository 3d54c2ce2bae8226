"""Packs many rows into each Spark row, as Arrow data, because Spark handles single rows slowly.

A pack has a `key`, by which it is shuffled, and each column by itself, so that a query takes only those it needs.
"""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from liftsift.engine.unit_blocks import by_bin, runs_of

Batches = Iterator[pa.RecordBatch]

PACKS = "key long, part int, size long, columns array<binary>"
SCHEMA = pa.schema({"key": pa.int64(), "part": pa.int32(), "size": pa.int64(), "columns": pa.list_(pa.binary())})
PACK_BYTES = 8_000_000
OPTIONS = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
# A table with no columns could not be queried, so it has this one.
FILLER = "_"


class Pack(NamedTuple):
    """Where the packs of several tables are shuffled together, `part` tells them apart."""

    key: int
    part: int
    size: int
    columns: Sequence[pa.BinaryScalar]

    def table(self, names: Sequence[str]) -> pa.Table:
        """Of its first columns."""
        columns = [pa.ipc.open_stream(self.columns[n].as_buffer()).read_all().column(0) for n in range(len(names))]
        return pa.table(columns or [pa.nulls(self.size)], list(names) or [FILLER])

    def value(self) -> object:
        return pickle.loads(self.columns[0].as_buffer())


def packs_in(batches: Iterable[pa.RecordBatch]) -> Iterator[Pack]:
    for batch in batches:
        yield from map(Pack, *(each.to_pylist() for each in batch.columns[:3]), batch.column(3))


def by_key(batches: Batches) -> Iterator[tuple[int, Iterator[Pack]]]:
    return groupby(packs_in(batches), key=lambda pack: pack.key)


def slices(table: pa.Table) -> Iterator[pa.Table]:
    """Each small enough for a pack."""
    step = max(len(table) * PACK_BYTES // max(table.nbytes, 1), 1)
    return (table.slice(start, step) for start in range(0, len(table), step))


def packed(tables: Iterable[tuple[int, int, pa.Table]]) -> Batches:
    """Each table comes after its key and part."""
    for key, part, table in tables:
        for rows in slices(table):
            sink = pa.BufferOutputStream()
            ends = [_written(column, sink) for column in rows.columns]
            yield _pack(key, part, len(rows), sink.getvalue(), ends)


def packed_value(key: int, value: object) -> pa.RecordBatch:
    pickled = pa.py_buffer(pickle.dumps(value, protocol=5))
    return _pack(key, 0, 0, pickled, [pickled.size])


def scattered(table: pa.Table, column: str, part: int) -> Iterator[tuple[int, int, pa.Table]]:
    """The rows by their keys, which are in a column and count from 1."""
    edges, order = by_bin(table.column(column).to_numpy(), {"row": np.arange(len(table))})
    in_order = table if (np.diff(order["row"]) > 0).all() else table.take(order["row"])
    return ((number + 1, part, in_order[own]) for number, own in runs_of(edges).items())


def _written(column: pa.ChunkedArray, sink: pa.BufferOutputStream) -> int:
    table = pa.table([column], [""])
    with pa.ipc.new_stream(sink, table.schema, options=OPTIONS) as stream:
        stream.write_table(table)
    return int(sink.tell())


def _pack(key: int, part: int, size: int, content: pa.Buffer, ends: list[int]) -> pa.RecordBatch:
    edges = pa.py_buffer(np.array([0, *ends], dtype=np.int32))
    columns = pa.Array.from_buffers(pa.binary(), len(ends), [None, edges, content])
    return pa.record_batch([[key], [part], [size], pa.ListArray.from_arrays([0, len(ends)], columns)], SCHEMA)
