"""Splits a query's rows into partitions by a hash of a key, in memory as far as they fit and otherwise in files."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from liftsift.engine.arrow_columns import to_numpy
from liftsift.engine.blocks import T
from liftsift.engine.spill_store import SpillStore, Stored
from liftsift.engine.thread_pool import in_threads
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.array_types import Ints
from liftsift.stats.estimation.accumulators.merging import merge

if TYPE_CHECKING:
    from liftsift.engine.duckdb_engine import DuckEngine

# Rows are split a chunk at a time. A chunk has about so many for each partition, and at most so many values.
ROWS_PER_PIECE, MAX_CHUNK_VALUES = 3000, 8_000_000
# The buffers share the store's free memory, or so many bytes if that is less. None is larger than that.
BUFFER_BYTES = 100_000_000
# Each partition is written by one of so many threads, which keeps its rows in order.
WRITERS = 2
# 2**64 over the golden ratio. Multiplying by it spreads keys evenly, as in Knuth's Fibonacci hashing.
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def hash_keys(keys: Ints) -> np.ndarray:
    """Return a hash that differs for every key. Each partition holds the keys of one range of hashes."""
    return keys.view(np.uint64) * HASH_MULTIPLIER


class Partitions:
    """Some columns of a query's rows, in `count` partitions by a hash of the `key`."""

    def __init__(self, engine: DuckEngine, query: exp.Select, key: str, count: int, columns: list[str]) -> None:
        self._engine, self._batches, self._key, self._count = engine, engine.reader(query), key, count
        self._schema = pa.schema(map(self._batches.schema.field, columns))
        size = min(max(engine.store.free_bytes, BUFFER_BYTES) // count, BUFFER_BYTES)
        self._buffers = defaultdict[int, _RowBuffer](lambda: _RowBuffer(engine.store, size))

    @property
    def numbers(self) -> list[int]:
        """The numbers of the partitions that have rows."""
        return sorted(self._buffers)

    def scan(self, summarise: Callable[[pa.RecordBatch], T]) -> T:
        """Run the query and store its rows. Return the merged summaries of all its batches."""

        def store(writer: int, split: tuple[T, dict[int, pa.RecordBatch]]) -> tuple[T, dict[int, pa.RecordBatch]]:
            for number, rows in split[1].items():
                if number % WRITERS == writer:
                    self._buffers[number].append(rows)
            return split

        schema = self._batches.schema
        chunks = self._engine.chunks(self._batches, min(ROWS_PER_PIECE * self._count, MAX_CHUNK_VALUES // len(schema)))
        splits = in_threads(lambda chunk: (summarise(chunk), self._split(chunk)), chunks)
        for writer in range(WRITERS):
            splits = in_threads(partial(store, writer), splits, most=1)
        return reduce(merge, (summary for summary, _ in splits), summarise(pa.RecordBatch.from_pylist([], schema)))

    def pop(self, number: int) -> pa.Table:
        """Return a partition's rows in the query's order, and let go of them."""
        batches = self._buffers.pop(number).read(self._schema) if number in self._buffers else []
        return pa.Table.from_batches(batches, self._schema)

    def _split(self, chunk: pa.RecordBatch) -> dict[int, pa.RecordBatch]:
        keys = chunk[self._key]
        hashes = hash_keys(to_numpy(keys, 0))
        hashes >>= 32
        hashes *= self._count
        hashes >>= 32
        # NumPy sorts integers of one or two bytes by counting. Rows with no key sort last, and are dropped.
        bins = hashes.astype(np.min_scalar_type(self._count))
        if keys.null_count:
            bins[to_numpy(keys.is_null())] = self._count
        order = np.argsort(bins, kind="stable")[: len(bins) - keys.null_count]
        bins, rows = bins.take(order), pc.take(chunk.select(self._schema.names), order, boundscheck=False)
        return {int(bins[start]): rows[start:stop] for start, stop in zip(*find_runs(bins), strict=True)}


class _RowBuffer:
    """Batches of rows in one allocation, which moves to a file whenever it is full.

    Memory that is new to the process costs more time than anything done with it. Only the part that is filled counts,
    and one allocation can be reused whole once it is freed, as many small ones cannot.
    """

    def __init__(self, store: SpillStore, size: int) -> None:
        self._store, self._memory, self._used = store, np.empty(size, np.uint8), 0
        self._spilled: list[Stored[np.ndarray]] = []

    def append(self, rows: pa.RecordBatch) -> None:
        message = np.frombuffer(rows.serialize(), np.uint8)
        if self._used + len(message) > len(self._memory):
            self._spilled.append(self._store.spill(np.concatenate([self._memory[: self._used], message])))
            self._used = 0
        else:
            self._memory[self._used :][: len(message)] = message
            self._used += len(message)

    def read(self, schema: pa.Schema) -> list[pa.RecordBatch]:
        parts = map(pa.py_buffer, [*(part.load() for part in self._spilled), self._memory[: self._used]])
        messages = (message for part in parts for message in pa.ipc.MessageReader.open_stream(part))
        return [pa.ipc.read_record_batch(message, schema) for message in messages]
