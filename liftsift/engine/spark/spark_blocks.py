"""Blocks of units on Spark: a persisted DataFrame of the pickled blocks, which Spark can recompute if it loses any."""

from __future__ import annotations

import gc
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from io import BytesIO
from itertools import groupby
from typing import TYPE_CHECKING, Any, cast

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.blocks import Block, Blocks, T
from liftsift.engine.spark.type_encoding import spark_schema
from liftsift.stats.estimation.accumulators.merging import merge, merge_all
from liftsift.version import VERSION

if TYPE_CHECKING:
    from liftsift.engine.spark import SparkEngine

Batches = Iterator[pa.RecordBatch]

# A pickle is split over consecutive rows, so that a large block does not need one large array in Java's heap.
SCHEMA, CHUNK_BYTES = "block long, kind long, chunk long, content binary", 2**20
COLUMNS = ["block", "kind", "chunk", "content"]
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
            return self.engine.persist(self.groups.applyInArrow(build_block, SCHEMA))
        rows = reduce(lambda a, b: a.union(b), (one.selectExpr("*", f"{n} AS n") for n, one in enumerate(self.layers)))
        in_order = rows.repartition("block").sortWithinPartitions("block", "n", "kind", "chunk")
        return self.engine.persist(in_order.drop("n"))

    def reduce(self, summarise: Callable[[Block], T], *, reads_joined: bool = True) -> T:
        with self.engine.explaining():
            frame = self.frame if reads_joined else self.frame.where(f"kind = {OWN}")
            return fold(frame, lambda rows: merge_all(summarise(b) for b, _ in _blocks_in(rows)), merge, self.count)

    def extend(self, derive: Callable[[Block], Block]) -> Blocks:
        def extend_blocks(batches: Batches) -> Batches:
            for block, rows in _blocks_in(batches):
                yield from (*rows, pickled(rows[0]["block"][0].as_py(), OWN, derive(block)))

        return replace(self, layers=(self.engine.persist(self.frame.mapInArrow(extend_blocks, SCHEMA)),))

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
            batches = rows.to_batches() or [pa.RecordBatch.from_pylist([], rows.schema)]
            parts: dict[int, Any] = {SUMMARY: merge_all(map(summarise, batches))}
            if len(units):
                joined, summary = derive(block := build(units), rows.select(columns))
                parts = {OWN: block, JOINED: joined, SUMMARY: merge(parts[SUMMARY], summary)}
            return pa.Table.from_batches(pickled(group[0].as_py(), kind, part) for kind, part in parts.items())

        with self.engine.explaining():
            groups = self.groups.cogroup(group_by_block(self.engine.frame(query), key, self.count))
            joined = self.engine.persist(groups.applyInArrow(join_block, SCHEMA))
            summary = fold(joined.where(f"kind = {SUMMARY}"), lambda own: merge_all(unpickled(own)), merge, self.count)
        layer = joined.where(f"kind = {JOINED}" if self.layers else f"kind < {SUMMARY}")
        return replace(self, layers=(*self.layers, layer)), summary

    def to_table(self, tabulate: Callable[[Block], pa.Table], schema: pa.Schema) -> str:
        def tabulate_blocks(batches: Batches) -> Batches:
            return (batch for block, _ in _blocks_in(batches) for batch in tabulate(block).cast(schema).to_batches())

        return self.engine.adopt(self.frame.mapInArrow(tabulate_blocks, spark_schema(schema)))


def group_by_block(frame: Any, key: str, count: int) -> Any:
    """Group rows by their block. Those with no key are only summarised, in groups that are no larger than blocks."""
    number = f"if({key} IS NULL, -1 - pmod(xxhash64(*), {count}), pmod(xxhash64({key}), {count}))"
    return frame.selectExpr("*", f"CAST({number} AS INT) AS block").groupBy("block")


def fold(frame: Any, summarise: Callable[[Batches], T], merge: Callable[[T, T], T], blocks: int = 0) -> T:
    """Summarise each partition of a DataFrame, and merge the summaries. None stands for no summary."""

    def summarise_partition(batches: Batches, driver_version: str = VERSION) -> Batches:
        _prepare_executor(driver_version)
        yield pickled(0, SUMMARY, summarise(batches))

    def merge_pickled(batches: Iterable[pa.RecordBatch]) -> T:
        return merge_all(cast(Iterator[T], unpickled(batches)), merge)

    summaries = frame.mapInArrow(summarise_partition, SCHEMA).selectExpr("spark_partition_id() AS p", "*")
    if blocks > MAX_SUMMARIES:
        return fold(summaries.repartition(MAX_SUMMARIES, "p").sortWithinPartitions("p", "chunk"), merge_pickled, merge)
    return merge_pickled(summaries.toArrow().to_batches())


def pickled(number: int, kind: int, value: object) -> pa.RecordBatch:
    content = memoryview(pickle.dumps(value, protocol=5))
    chunks = [content[start : start + CHUNK_BYTES] for start in range(0, len(content), CHUNK_BYTES)]
    return pa.record_batch([[number] * len(chunks), [kind] * len(chunks), range(len(chunks)), chunks], COLUMNS)


def unpickled(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    stream = BytesIO(joined := b"".join(content.as_buffer() for batch in batches for content in batch["content"]))
    while stream.tell() < len(joined):
        yield pickle.load(stream)


@cache
def _prepare_executor(driver_version: str) -> None:
    if driver_version != VERSION:
        raise ImportError(f"liftsift is at version {VERSION}")
    # Spark collects garbage after every task, which would otherwise scan all the libraries that are loaded.
    gc.freeze()


def _blocks_in(batches: Batches) -> Iterator[tuple[Block, list[pa.RecordBatch]]]:
    """Yield each block, with the rows that hold it."""
    rows = (batch.slice(index, 1) for batch in batches for index in range(len(batch)))
    for own in (list(group) for _, group in groupby(rows, lambda row: row["block"][0])):
        yield {name: entry for layer in unpickled(own) for name, entry in layer.items()}, own
