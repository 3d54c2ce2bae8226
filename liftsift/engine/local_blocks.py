"""Blocks of units on one machine: kept in memory or in temporary files, and processed by several threads."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import TYPE_CHECKING

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.blocks import Block, Blocks, T
from liftsift.engine.partitions import Partitions
from liftsift.engine.spill_store import Stored
from liftsift.engine.thread_pool import in_threads
from liftsift.stats.estimation.accumulators.merging import merge

if TYPE_CHECKING:
    from liftsift.engine.duckdb_engine import DuckEngine


@dataclass(frozen=True)
class LocalBlocks(Blocks):
    """Blocks by their numbers. Each is stored in layers, so that adding entries to it copies nothing."""

    engine: DuckEngine
    layers: dict[int, tuple[Stored[Block], ...]]
    count: int = field(default=1, kw_only=True)
    """The number of partitions, of which those with no units have no block."""

    @classmethod
    def of_query(
        cls, engine: DuckEngine, query: exp.Select, key: str, count: int, build: Callable[[pa.Table], Block]
    ) -> LocalBlocks:
        rows = Partitions(engine, query, key, count, query.named_selects)
        rows.scan(len)
        stored = in_threads(lambda number: (engine.store.put(build(rows.pop(number))),), numbers := rows.numbers)
        return cls(engine, dict(zip(numbers, stored, strict=True)), count=count)

    def reduce(self, summarise: Callable[[Block], T], *, reads_joined: bool = True) -> T:
        return reduce(merge, self._map(summarise))

    def extend(self, derive: Callable[[Block], Block]) -> Blocks:
        return self._with_layer(lambda number: derive(self._load(number)))

    def join(
        self,
        query: exp.Select,
        key: str,
        columns: list[str],
        derive: Callable[[Block, pa.Table], tuple[Block, T]],
        summarise: Callable[[pa.RecordBatch], T],
    ) -> tuple[Blocks, T]:
        rows, summaries = Partitions(self.engine, query, key, self.count, columns), dict[int, T]()
        summary = rows.scan(summarise)

        def build(number: int) -> Block:
            entries, summaries[number] = derive(self._load(number), rows.pop(number))
            return entries

        joined = self._with_layer(build)
        # NumPy cannot reuse what Arrow's allocator holds on to.
        pa.default_memory_pool().release_unused()
        return joined, reduce(merge, map(summaries.__getitem__, self.layers), summary)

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
