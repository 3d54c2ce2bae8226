"""Distributes, shuffles and checkpoints packs of rows with Spark."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import pyarrow as pa

from liftsift.engine.interface import T
from liftsift.engine.spark import executor_functions
from liftsift.engine.spark.arrow_batches import PACKS, SCHEMA, Batches

# The fewest and the most rows for one task.
FEWEST_ROWS, SHARE_ROWS = 100_000, 20_000_000
# More summaries than this are merged on an executor.
MOST_SUMMARIES = 32
# Spark numbers a row by its partition, shifted this far, and its place there.
PARTITION_BITS = 33


class Cluster(NamedTuple):
    session: Any
    timezone: str
    cores: int

    def shares_for(self, rows: int | None) -> int:
        if rows is None:
            return self.cores
        return max(min(self.cores * math.ceil(rows / (self.cores * SHARE_ROWS)), rows // FEWEST_ROWS), 1)

    def shuffled(self, packs: Sequence[Any], keys: int, shares: int) -> Any:
        """In order of key and part. Each share has a run of keys, and the last has any beyond so many."""
        every = reduce(lambda ours, theirs: ours.union(theirs), packs)
        return in_runs(every, "key - 1", keys, shares).sortWithinPartitions("key", "part")

    def folded(self, summaries: Any, shares: int | None, merge: Callable[[T, T], T]) -> list[T]:
        """In the order of their shares. Many come back as one."""
        if (shares or math.inf) > MOST_SUMMARIES:
            in_one = summaries.repartition(1).sortWithinPartitions("key")
            summaries = in_python(in_one, partial(executor_functions.merged, merge))
        return [pickle.loads(row["columns"][0]) for row in summaries.collect()]


@dataclass(frozen=True)
class Stored:
    """A checkpoint of packs, with the key and size of each. If an executor that holds some is lost, the run fails."""

    frame: Any
    schema: pa.Schema
    sizes: list[tuple[int, int]]
    shares: int

    @classmethod
    def of(cls, packs: Any, schema: pa.Schema) -> Stored:
        kept = packs.localCheckpoint(eager=False)
        found = kept.selectExpr("key", "size", "spark_partition_id()").collect()
        return cls(kept, schema, sorted((key, size) for key, size, _ in found), len({share for *_, share in found}))

    @classmethod
    def sent(cls, cluster: Cluster, table: pa.Table) -> Stored:
        packs = pa.Table.from_batches(executor_functions.to_packs(iter([table])), SCHEMA)
        return cls.of(cluster.session.createDataFrame(packs), table.schema)

    @property
    def rows(self) -> int:
        return sum(size for _, size in self.sizes)

    def head(self, rows: int) -> Stored:
        """As many of the first packs as hold so many rows."""
        before = accumulate((size for _, size in self.sizes), initial=0)
        sizes = [pack for pack, earlier in zip(self.sizes, before, strict=False) if earlier < rows]
        return replace(self, frame=self.frame.where(f"key <= {sizes[-1][0] if sizes else -1}"), sizes=sizes)


def in_python(frame: Any, work: Callable[[Batches], Batches], schema: Any = PACKS) -> Any:
    return frame.mapInArrow(partial(executor_functions.prepared, work), schema)


def with_columns(packs: Any, places: Iterable[int], part: int = 0) -> Any:
    columns = ", ".join(f"columns[{place}]" for place in places)
    return packs.selectExpr("key", f"{part} AS part", "size", f"CAST(array({columns}) AS array<binary>) AS columns")


def in_runs(packs: Any, place: str, places: int, shares: int) -> Any:
    """Each share gets a run of the places, which count from 0."""
    marked = packs.selectExpr("*", f"CAST(least(({place}) * {shares} DIV {places}, {shares - 1}) AS INT) AS share")
    return marked.repartitionById(shares, marked["share"])
