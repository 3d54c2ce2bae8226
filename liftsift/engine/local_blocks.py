"""Blocks of units on one machine: kept in memory or in temporary files, and processed by several threads."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from liftsift.engine.blocks import Block, Blocks, T
from liftsift.engine.spill_store import Stored
from liftsift.engine.thread_pool import in_threads
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.estimation.accumulators.merging import merge

if TYPE_CHECKING:
    from liftsift.engine.duckdb_engine import DuckEngine

# So many values are sorted by block at a time: few enough for the processor's cache, yet many for each block.
VALUES_PER_SORT = 2_000_000
# So many are gathered before each block's rows are stored as one piece, which is freed once the block is built.
VALUES_PER_STORE = 16_000_000


@dataclass(frozen=True)
class LocalBlocks(Blocks):
    """Blocks by their numbers. Each is stored in layers, so that adding entries to it copies nothing."""

    engine: DuckEngine
    layers: dict[int, tuple[Stored[Block], ...]]

    @classmethod
    def of_query(cls, engine: DuckEngine, query: exp.Select, build: Callable[[pa.Table], Block]) -> LocalBlocks:
        rows = _RowsByBlock(engine, query, [name for name in query.named_selects if name != "block"])
        rows.scan(len)
        stored = in_threads(lambda number: engine.store.put(build(rows.of_block(number))), rows.numbers)
        return cls(engine, {number: (layer,) for number, layer in zip(rows.numbers, stored, strict=True)})

    def reduce(self, summarise: Callable[[Block], T], *, reads_joined: bool = True) -> T:
        return reduce(merge, self._map(summarise))

    def extend(self, derive: Callable[[Block], Block]) -> Blocks:
        return self._with_layer(lambda number: derive(self._load(number)))

    def join(
        self,
        query: exp.Select,
        columns: list[str],
        derive: Callable[[Block, pa.Table], Block],
        summarise: Callable[[pa.RecordBatch], T],
    ) -> tuple[Blocks, T]:
        rows = _RowsByBlock(self.engine, query, columns)
        summary = rows.scan(summarise)
        joined = self._with_layer(lambda number: derive(self._load(number), rows.of_block(number)))
        # NumPy cannot reuse what Arrow's allocator holds on to.
        pa.default_memory_pool().release_unused()
        return joined, summary

    def to_table(self, tabulate: Callable[[Block], pa.Table], schema: pa.Schema) -> str:
        return self.engine.register(pa.concat_tables(self._map(tabulate)).cast(schema))

    def _load(self, number: int) -> Block:
        return {name: entry for layer in self.layers[number] for name, entry in layer.load().items()}

    def _map(self, function: Callable[[Block], T]) -> Iterator[T]:
        return in_threads(lambda number: function(self._load(number)), self.layers)

    def _with_layer(self, build: Callable[[int], Block]) -> LocalBlocks:
        new = in_threads(lambda number: self.engine.store.put(build(number)), self.layers)
        layers = {number: (*self.layers[number], layer) for number, layer in zip(self.layers, new, strict=True)}
        return replace(self, layers=layers)


@dataclass(frozen=True)
class StreamedBlocks(LocalBlocks):
    """Blocks that are read from their source on every pass. Each of the `readers` yields some, in its own thread."""

    readers: list[Callable[[], Iterable[Block]]]
    max_threads: int
    is_streamed = True

    def _map(self, function: Callable[[Block], T]) -> Iterator[T]:
        for results in in_threads(lambda read: list(map(function, read())), self.readers, most=self.max_threads):
            yield from results

    def _with_layer(self, build: Callable[[int], Block]) -> LocalBlocks:
        raise NotImplementedError("Streamed blocks are not kept, so nothing can be added to them.")


class _RowsByBlock:
    """Some columns of a query's rows, stored in pieces that each belong to one value of the column `block`."""

    def __init__(self, engine: DuckEngine, query: exp.Select, columns: list[str]) -> None:
        self._engine, self._batches, self._columns = engine, engine.reader(query), columns
        self._pieces: dict[int, list[Stored[pa.RecordBatch]]] = {}

    @property
    def numbers(self) -> list[int]:
        """The numbers of the blocks that have rows."""
        return sorted(self._pieces)

    def scan(self, summarise: Callable[[pa.RecordBatch], T]) -> T:
        """Run the query and store its rows. Return the merged summaries of all its batches."""
        summary = summarise(pa.RecordBatch.from_pylist([], self._batches.schema))
        chunks = self._engine.chunks(self._batches, VALUES_PER_SORT // len(self._batches.schema))
        pending, pending_values = dict[int, list[pa.RecordBatch]](), 0
        for chunk_summary, by_block in in_threads(lambda chunk: (summarise(chunk), self._split(chunk)), chunks):
            summary = merge(summary, chunk_summary)
            for number, rows in by_block.items():
                pending.setdefault(number, []).append(rows)
                pending_values += len(rows) * len(self._columns)
            if pending_values >= VALUES_PER_STORE:
                self._store(pending)
                pending, pending_values = {}, 0
        self._store(pending)
        return summary

    def of_block(self, number: int) -> pa.Table:
        """Return a block's rows in the query's order, and let go of them."""
        pieces, self._pieces[number] = self._pieces.get(number, []), []
        no_rows = pa.RecordBatch.from_pylist([], self._batches.schema).select(self._columns)
        return pa.table(pa.concat_batches([no_rows, *(piece.load() for piece in pieces)]))

    def _split(self, chunk: pa.RecordBatch) -> dict[int, pa.RecordBatch]:
        # NumPy sorts integers of one or two bytes by counting. Rows of no block sort first, and are dropped.
        bins = np.maximum(chunk.column("block").to_numpy() + 1, 0)
        bins = bins.astype(np.min_scalar_type(bins.max()))
        order = np.argsort(bins, kind="stable")[len(bins) - np.count_nonzero(bins) :]
        bins, rows = bins.take(order), pc.take(chunk.select(self._columns), order, boundscheck=False)
        return {int(bins[start]) - 1: rows[start:stop] for start, stop in zip(*find_runs(bins), strict=True)}

    def _store(self, slices: dict[int, list[pa.RecordBatch]]) -> None:
        pieces = in_threads(lambda own: self._engine.store.put(pa.concat_batches(own)), slices.values())
        for number, piece in zip(slices, pieces, strict=True):
            self._pieces.setdefault(number, []).append(piece)
