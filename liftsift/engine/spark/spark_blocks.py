"""Blocks of units on Spark: a persisted DataFrame of the pickled blocks, which Spark can recompute if it loses any."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import groupby
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.blocks import Block, Blocks, T
from liftsift.engine.spark.executor_functions import for_executors
from liftsift.engine.spark.parquet_files import spark_schema
from liftsift.stats.estimation.accumulators.merging import merge, merge_all

if TYPE_CHECKING:
    from liftsift.engine.spark import SparkEngine

Batches = Iterator[pa.RecordBatch]

# A pickle is split over consecutive rows, so that a large block does not need one large array in Java's heap.
SCHEMA, CHUNK_BYTES = "block int, kind tinyint, chunk int, content binary", 2**20
# A block's own entries, those that were joined to it, and the summary of the rows that were joined.
OWN, JOINED, SUMMARY = range(3)
# The summaries of more blocks than this are merged on the executors, into so many.
MAX_SUMMARIES = 32


@dataclass(frozen=True)
class SparkBlocks(Blocks):
    """So many blocks, which are made of some `layers`, or else by `build` from the units' `groups` of rows.

    Each join starts from those groups, since every link in a chain of persisted DataFrames doubles its plan.
    """

    engine: SparkEngine
    count: int
    groups: Any
    build: Callable[[pa.Table], Block]
    layers: tuple[Any, ...] = ()

    @cached_property
    def frame(self) -> Any:
        """All entries, persisted, with each block's in consecutive rows."""
        build = self.build

        def build_block(rows: pa.Table) -> pa.Table:
            return pa.table(pickled(rows["block"][0].as_py(), OWN, build(rows)))

        if len(self.layers) == 1:
            return self.layers[0]
        if not self.layers:
            return self.engine.persist(self.groups.applyInArrow(for_executors(build_block), SCHEMA))
        rows = reduce(lambda a, b: a.union(b), (one.selectExpr("*", f"{n} AS n") for n, one in enumerate(self.layers)))
        in_order = rows.repartition("block").sortWithinPartitions("block", "n", "kind", "chunk")
        return self.engine.persist(in_order.drop("n"))

    def reduce(self, summarise: Callable[[Block], T], *, reads_joined: bool = True) -> T:
        with self.engine.explaining():
            frame = self.frame if reads_joined else self.frame.where(f"kind = {OWN}")
            return fold(frame, lambda batches: merge_all(map(summarise, _blocks_in(batches))), merge, self.count)

    def extend(self, derive: Callable[[Block], Block]) -> Blocks:
        def extend_blocks(batches: Batches) -> Batches:
            for number, chunks in _chunks_by_block(batches):
                yield from (*chunks, pickled(number, OWN, derive(_load(chunks))))

        return replace(self, layers=(self.engine.persist(self.frame.mapInArrow(for_executors(extend_blocks), SCHEMA)),))

    def join(
        self,
        query: exp.Select,
        key: str,
        columns: list[str],
        derive: Callable[[Block, pa.Table], tuple[Block, T]],
        summarise: Callable[[pa.RecordBatch], T],
    ) -> tuple[Blocks, T]:
        decode, build = self.engine.decoder(query), self.build

        def join_block(group: tuple[pa.Scalar], units: pa.Table, encoded: pa.Table) -> pa.Table:
            rows = decode(encoded)
            parts: dict[int, Any] = {SUMMARY: summarise(to_batch(rows))}
            if len(units):
                joined, summary = derive(block := build(units), rows.select(columns))
                parts = {OWN: block, JOINED: joined, SUMMARY: merge(parts[SUMMARY], summary)}
            return pa.Table.from_batches(pickled(group[0].as_py(), kind, part) for kind, part in parts.items())

        with self.engine.explaining():
            groups = self.groups.cogroup(group_by_block(self.engine.frame(query), key, self.count))
            joined = self.engine.persist(groups.applyInArrow(for_executors(join_block), SCHEMA))
            summary = fold(joined.where(f"kind = {SUMMARY}"), lambda own: merge_all(unpickled(own)), merge, self.count)
        layer = joined.where(f"kind = {JOINED}" if self.layers else f"kind < {SUMMARY}")
        return replace(self, layers=(*self.layers, layer)), summary

    def to_table(self, tabulate: Callable[[Block], pa.Table], schema: pa.Schema) -> str:
        def tabulate_blocks(batches: Batches) -> Batches:
            return (batch for block in _blocks_in(batches) for batch in tabulate(block).cast(schema).to_batches())

        return self.engine.adopt(self.frame.mapInArrow(for_executors(tabulate_blocks), spark_schema(schema)))


def group_by_block(frame: Any, key: str, count: int) -> Any:
    """Group rows by their block. Those with no key are only summarised, in groups that are no larger than blocks."""
    number = f"if({key} IS NULL, -1 - pmod(xxhash64(*), {count}), pmod(xxhash64({key}), {count}))"
    return frame.selectExpr("*", f"CAST({number} AS INT) AS block").groupBy("block")


def fold(frame: Any, summarise: Callable[[Batches], T], merge: Callable[[T, T], T], blocks: int = 0) -> T:
    """Summarise each partition of a DataFrame, and merge the summaries. None stands for no summary."""
    from pyspark import TaskContext

    def summarise_partition(batches: Batches) -> Batches:
        yield pickled(TaskContext.get().partitionId(), SUMMARY, summarise(batches))

    def merge_pickled(batches: Iterable[pa.RecordBatch]) -> T:
        return merge_all(cast(Iterator[T], unpickled(batches)), merge)

    summaries = frame.mapInArrow(for_executors(summarise_partition), SCHEMA)
    if blocks > MAX_SUMMARIES:
        fewer = summaries.repartition(MAX_SUMMARIES, "block").sortWithinPartitions("block", "chunk")
        return fold(fewer, merge_pickled, merge)
    return merge_pickled(summaries.toArrow().to_batches())


def to_batch(rows: pa.Table) -> pa.RecordBatch:
    return pa.concat_batches([pa.RecordBatch.from_pylist([], rows.schema), *rows.to_batches()])


def pickled(number: int, kind: int, value: object) -> pa.RecordBatch:
    content = memoryview(pickle.dumps(value, protocol=5))
    chunks = pa.array([content[start : start + CHUNK_BYTES] for start in range(0, len(content), CHUNK_BYTES)])
    labels = pa.repeat(pa.scalar(number, pa.int32()), len(chunks)), pa.repeat(pa.scalar(kind, pa.int8()), len(chunks))
    return pa.record_batch(
        [*labels, pa.array(range(len(chunks)), pa.int32()), chunks], ["block", "kind", "chunk", "content"]
    )


def unpickled(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    chunks: list[pa.Buffer] = []
    for batch in batches:
        for chunk, content in zip(batch["chunk"].to_pylist(), batch["content"], strict=True):
            if chunks and not chunk:
                yield pickle.loads(b"".join(chunks))
                chunks = []
            chunks.append(content.as_buffer())
    if chunks:
        yield pickle.loads(b"".join(chunks))


def _chunks_by_block(batches: Batches) -> Iterator[tuple[int, list[pa.RecordBatch]]]:
    rows = (batch.slice(index, 1) for batch in batches for index in range(len(batch)))
    return ((number, list(own)) for number, own in groupby(rows, lambda row: row["block"][0].as_py()))


def _blocks_in(batches: Batches) -> Iterator[Block]:
    return (_load(chunks) for _, chunks in _chunks_by_block(batches))


def _load(chunks: list[pa.RecordBatch]) -> Block:
    return {name: entry for layer in unpickled(chunks) for name, entry in layer.items()}
