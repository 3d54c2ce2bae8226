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
from liftsift.stats.estimation.accumulators.merging import merge

if TYPE_CHECKING:
    from liftsift.engine.spark import SparkEngine

Batches = Iterator[pa.RecordBatch]

# A pickle is split over consecutive rows, so that a large block does not need one large array in Java's heap.
SCHEMA, CHUNK_BYTES = "block int, kind tinyint, chunk int, content binary", 2**20
# A block's own entries, those that were joined to it, and the summary of the rows that were joined.
OWN, JOINED, SUMMARY = range(3)
# The summaries of more blocks than this are merged on the executors, into so many.
MAX_SUMMARIES = 32
PLACE = "monotonically_increasing_id() AS place"


@dataclass(frozen=True)
class SparkBlocks(Blocks):
    """So many blocks, of which `base` has the entries from before any join.

    Each of the `joins` starts from the base, since every link in a chain of persisted DataFrames doubles its plan.
    """

    engine: SparkEngine
    count: int
    base: Any
    joins: tuple[Any, ...] = ()

    @classmethod
    def of_query(cls, engine: SparkEngine, query: exp.Select, build: Callable[[pa.Table], Block], count: int) -> Blocks:
        decode = engine.decoder(query)

        def build_block(rows: pa.Table) -> pa.Table:
            return pa.table(pickled(rows["block"][0].as_py(), OWN, build(decode(rows).drop_columns("block"))))

        return cls(engine, count, engine.frame(query).groupBy("block").applyInArrow(for_executors(build_block), SCHEMA))

    @cached_property
    def frame(self) -> Any:
        """All entries, persisted, with each block's in consecutive rows."""
        if len(self.joins) < 2:
            return self.joins[0].where(f"kind < {SUMMARY}") if self.joins else self.engine.persist(self.base)
        layers = [self.base, *(join.where(f"kind = {JOINED}") for join in self.joins)]
        rows = reduce(
            lambda a, b: a.union(b), (one.selectExpr("*", f"{n} AS n", PLACE) for n, one in enumerate(layers))
        )
        return self.engine.persist(
            rows.repartition("block").sortWithinPartitions("block", "n", "place").drop("n", "place")
        )

    def reduce(self, summarise: Callable[[Block], T], *, reads_joined: bool = True) -> T:
        with self.engine.explaining():
            frame = self.frame if reads_joined else self.frame.where(f"kind = {OWN}")
            return fold(frame, lambda batches: _merged(map(summarise, _blocks_in(batches))), merge, self.count)

    def extend(self, derive: Callable[[Block], Block]) -> Blocks:
        def extend_blocks(batches: Batches) -> Batches:
            for number, chunks in _chunks_by_block(batches):
                yield from (*chunks, pickled(number, OWN, derive(_load(chunks))))

        return SparkBlocks(self.engine, self.count, self.frame.mapInArrow(for_executors(extend_blocks), SCHEMA))

    def join(
        self,
        query: exp.Select,
        columns: list[str],
        derive: Callable[[Block, pa.Table], Block],
        summarise: Callable[[pa.RecordBatch], T],
    ) -> tuple[Blocks, T]:
        decode = self.engine.decoder(query)

        def join_block(key: tuple[pa.Scalar], stored: pa.Table, encoded: pa.Table) -> pa.Table:
            number, rows = key[0].as_py(), decode(encoded)
            chunks = stored.sort_by("place").drop_columns("place").to_batches()
            summary = pickled(number, SUMMARY, summarise(to_batch(rows)))
            joined = [pickled(number, JOINED, derive(_load(chunks), rows.select(columns)))] if len(stored) else []
            return pa.Table.from_batches([*chunks, *joined, summary], summary.schema)

        # Rows of no block are only summarised, in groups that are no larger than blocks.
        group = f"CAST(if(block < 0, -1 - pmod(xxhash64(*), {self.count}), block) AS INT) AS spread_block"
        with self.engine.explaining():
            rows = self.engine.frame(query).selectExpr("*", group).groupBy("spread_block")
            groups = self.base.selectExpr("*", PLACE).groupBy("block").cogroup(rows)
            joined = self.engine.persist(groups.applyInArrow(for_executors(join_block), SCHEMA))
            summaries = joined.where(f"kind = {SUMMARY}")
            summary = fold(summaries, lambda batches: _merged(unpickled(batches)), merge, self.count)
        return replace(self, joins=(*self.joins, joined)), summary

    def to_table(self, tabulate: Callable[[Block], pa.Table], schema: pa.Schema) -> str:
        def tabulate_blocks(batches: Batches) -> Batches:
            return (batch for block in _blocks_in(batches) for batch in tabulate(block).cast(schema).to_batches())

        return self.engine.adopt(self.frame.mapInArrow(for_executors(tabulate_blocks), spark_schema(schema)))


def fold(frame: Any, summarise: Callable[[Batches], T], merge: Callable[[T, T], T], blocks: int = 0) -> T:
    """Summarise each partition of a DataFrame, and merge the summaries. None stands for no summary."""
    from pyspark import TaskContext

    def summarise_partition(batches: Batches) -> Batches:
        yield pickled(TaskContext.get().partitionId(), SUMMARY, summarise(batches))

    def merge_pickled(batches: Iterable[pa.RecordBatch]) -> T:
        return _merged(cast(Iterator[T], unpickled(batches)), merge)

    summaries = frame.mapInArrow(for_executors(summarise_partition), SCHEMA)
    if blocks > MAX_SUMMARIES:
        fewer = summaries.repartition(MAX_SUMMARIES, "block").sortWithinPartitions("block", "chunk")
        return fold(fewer, merge_pickled, merge)
    return merge_pickled(summaries.toArrow().to_batches())


def _merged(summaries: Iterable[T], merge: Callable[[T, T], T] = merge) -> T:
    known = (summary for summary in summaries if summary is not None)
    return reduce(merge, known, cast(T, next(known, None)))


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
