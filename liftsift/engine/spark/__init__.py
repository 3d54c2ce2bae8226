"""The engine on a cluster. Joins, groups and windows run in Spark SQL, from the queries that DuckDB runs."""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial, reduce
from itertools import accumulate, count
from pathlib import Path
from typing import Any

import pyarrow as pa
from sqlglot import exp

from liftsift.engine import duck
from liftsift.engine.base import Engine, T
from liftsift.engine.blocks import Block, Columns, Split, Wanted
from liftsift.engine.queries import Sql, as_text, node
from liftsift.engine.spark import executors, packing
from liftsift.engine.spark.planning import Planner, empty_like, spark_schema
from liftsift.engine.spark.session import explaining, own_session
from liftsift.scratch import scratch_folder
from liftsift.spec.addresses import Secrets
from liftsift.spec.model import Spark

# Spark numbers a row by its partition, shifted this far, and its place there.
PARTITION_BITS = 33


class SparkEngine(Engine):
    """A table is a checkpoint. If an executor that holds part of one is lost, the run fails: nothing is read twice."""

    is_local = False

    def __init__(self, session: Any, scratch: Path, timezone: str, secrets: Secrets) -> None:
        self.session, self.scratch, self.secrets = session, scratch, secrets
        self._timezone, self._numbers, self._views = timezone, count(), set[str]()
        self._planner = Planner(session, timezone, self._named)
        self._partitions: dict[str, tuple[Any, Columns]] = {}

    def explaining(self) -> AbstractContextManager[None]:
        return explaining(self.secrets)

    def table(self, name: str, query: Sql) -> None:
        with self.explaining():
            self.adopt(name, self._planner.frame(query).localCheckpoint())

    def view(self, name: str, query: Sql) -> None:
        with self.explaining():
            self.adopt(name, self._planner.frame(query))

    def adopt(self, name: str, frame: Any) -> None:
        frame.createOrReplaceTempView(name)
        self._views.add(name)

    def drop_table(self, name: str) -> None:
        with self.explaining():
            self.session.catalog.dropTempView(name)
            self._views.discard(name)

    def register(self, name: str, table: pa.Table) -> None:
        with self.explaining():
            (plain,) = executors.evaluated("SELECT * FROM batch", self._timezone, [table])
            self.adopt(name, self.session.createDataFrame(plain))

    def rows(self, query: Sql) -> list[tuple[Any, ...]]:
        if not node(query).find(exp.From):
            with duck.connect(self._timezone) as connection:
                return connection.execute(as_text(query)).fetchall()
        with self.explaining():
            return list(map(tuple, self._planner.frame(query).collect()))

    def types(self, query: Sql) -> dict[str, str]:
        with self.explaining(), duck.connect(self._timezone) as connection:
            for table in node(query).find_all(exp.Table):
                connection.register(table.name, empty_like(self.session.table(table.name)))
            return {name: kind for name, kind, *_ in connection.execute(f"DESCRIBE {as_text(query)}").fetchall()}

    def batches(self, query: Sql) -> Iterator[pa.RecordBatch]:
        with self.explaining():
            rows = self._planner.frame(query).toArrow()
        yield from rows.combine_chunks().to_batches(duck.BATCH_ROWS)

    def fold(
        self,
        query: exp.Select,
        work: Callable[[Iterator[pa.RecordBatch]], T],
        merge: Callable[[T, T], T],
        *,
        together: str | None = None,
    ) -> T:
        with self.explaining():
            frame = self._planner.frame(query)
            frame = frame.repartition(together).sortWithinPartitions(together) if together else frame
            return self._folded(frame, work, merge)

    def partition(self, names: Sequence[str], query: exp.Select, split: Split[T], merge: Callable[[T, T], T]) -> T:
        with self.explaining():
            rows = self._planner.frame(query)
            nothing, _, example = split(pa.RecordBatch.from_pylist([], empty_like(rows).schema))
            packs = rows.mapInArrow(partial(packing.packed_rows, names, split), packing.PACKS).localCheckpoint()
            self._partitions |= {name: (packs.where(packs["part"] == name), example) for name in names}
            return reduce(merge, (pickle.loads(row["pack"]) for row in packs.where("block = 0").collect()), nothing)

    def fold_blocks(
        self, units: exp.Select, wanted: Wanted, work: Callable[[Block], T], merge: Callable[[T, T], T], start: T
    ) -> T:
        with self.explaining():
            packs, empty = self._packs(units, wanted)
            return self._folded(packs, lambda rows: reduce(merge, map(work, packing.blocks(empty, rows)), start), merge)

    def derive(self, name: str, units: exp.Select, wanted: Wanted, work: Callable[[Block], pa.Table]) -> None:
        def made(rows: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            return (batch for block in packing.blocks(empty, rows) for batch in work(block).to_batches())

        with self.explaining():
            packs, empty = self._packs(units, wanted)
            self.adopt(name, packs.mapInArrow(made, spark_schema(work(empty).schema)).localCheckpoint())

    def ranked(self, query: exp.Select, key: str, name: str, *, unique: bool = False) -> exp.Select:
        with self.explaining():
            rows = self._planner.frame(query)
            ranks, _ = self._numbered(rows if unique else rows.select(key).distinct(), key)
            ranks = self._named(ranks.selectExpr("*", f"place + 1 AS {name}").drop("place"))
        return (
            exp.select("*").from_(ranks)
            if unique
            else exp.select("*").from_(query.subquery(f"by_{key}")).join(ranks, using=key)
        )

    def in_order(self, query: Sql) -> tuple[int, Callable[[list[int]], list[float]]]:
        def values_at(places: list[int]) -> list[float]:
            with self.explaining():
                found = dict(numbered.where(numbered["place"].isin(places)).select("place", "x").collect())
            return [found[place] for place in places]

        with self.explaining():
            numbered, total = self._numbered(self._planner.frame(query).toDF("x").where("x IS NOT NULL"), "x")
        return total, values_at

    def repeats(self, relation: str, column: str) -> int:
        return int(self.value(f"SELECT count(*) - count(DISTINCT {column}) FROM {relation}"))

    def close(self) -> None:
        """Spark frees a checkpoint once nothing names it."""
        self._partitions.clear()
        for name in list(self._views):
            self.drop_table(name)

    def _named(self, frame: Any) -> str:
        self.adopt(name := f"step{next(self._numbers)}", frame)
        return name

    def _packs(self, units: exp.Select, wanted: Wanted) -> tuple[Any, Block]:
        """The packs of the units and their rows, a run of blocks to each share, and a block with nothing in it."""
        frame = self._planner.frame(units)
        packs = [self._partitions[name][0] for name in wanted]
        together = reduce(
            lambda ours, theirs: ours.union(theirs), packs, frame.mapInArrow(packing.packed_units, packing.PACKS)
        )
        shares = int(self.session.conf.get("spark.sql.shuffle.partitions"))
        blocks = frame.selectExpr("max(block)").collect()[0][0] or 1
        runs = together.selectExpr("*", f"(block - 1) DIV {math.ceil(blocks / shares)} AS run")
        rows = {name: {each: self._partitions[name][1][each] for each in columns} for name, columns in wanted.items()}
        return runs.repartitionById(shares, runs["run"].cast("int")).sortWithinPartitions("block"), Block(
            empty_like(frame), rows
        )

    def _folded(self, frame: Any, work: Callable[[Any], T], merge: Callable[[T, T], T]) -> T:
        """Summaries are merged on an executor too, so only one comes back, however many partitions there are."""
        shares = frame.mapInArrow(partial(executors.summarised, work), executors.SUMMARY)
        gathered = shares.repartition(1).sortWithinPartitions("share")
        found = gathered.mapInArrow(partial(executors.merged, work, merge), executors.SUMMARY).collect()
        return pickle.loads(found[0]["summary"]) if found else work(iter(()))

    def _numbered(self, frame: Any, key: str) -> tuple[Any, int]:
        """Each row with its `place` in order, and their number. A window over all rows would run on one executor."""
        marked = frame.repartitionByRange(key).sortWithinPartitions(key)
        marked = marked.selectExpr("*", "monotonically_increasing_id() AS mark").localCheckpoint()
        part = f"CAST(shiftright(mark, {PARTITION_BITS}) AS INT)"
        sizes = dict(marked.selectExpr(f"{part} AS part").groupBy("part").count().collect())
        starts = list(accumulate((sizes.get(n, 0) for n in range(max(sizes, default=0) + 1)), initial=0))
        place = f"array({', '.join(f'{start}L' for start in starts)})[{part}] + mark % {2**PARTITION_BITS}"
        return marked.selectExpr("*", f"{place} AS place").drop("mark"), starts[-1]


@contextmanager
def open_spark(settings: Spark | None, timezone: str) -> Iterator[SparkEngine]:
    secrets = Secrets()
    with own_session(settings or Spark(), secrets) as session, scratch_folder() as scratch:
        engine = SparkEngine(session, scratch, timezone, secrets)
        yield engine
        engine.close()
