"""The cluster engine. Spark reads, holds and shuffles rows, and DuckDB and NumPy compute on its executors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial, reduce
from itertools import accumulate, count
from pathlib import Path
from typing import Any

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.duckdb_engine import BATCH_ROWS, DuckEngine
from liftsift.engine.interface import Engine, Places, T
from liftsift.engine.spark import executor_functions
from liftsift.engine.spark.distributed_rows import Shares
from liftsift.engine.spark.event_partitions import Blocks, Partition, partitioned
from liftsift.engine.spark.query_planner import Planner
from liftsift.engine.spark.session import explaining, own_session, tuned
from liftsift.engine.spark.shuffle_and_persist import PARTITION_BITS, Cluster, Stored
from liftsift.engine.sql_builder import Sql, node
from liftsift.engine.unit_blocks import Block, Splitter, Wanted
from liftsift.spec.experiment import Spark
from liftsift.spec.sources.urls_and_secrets import Secrets
from liftsift.temp_folders import scratch_folder


class SparkEngine(Engine):
    """The engine that runs on a Spark cluster.

    A DuckDB in this process has an empty copy of every table and view, to find their types and any mistake in a query.
    """

    is_local = False

    def __init__(self, cluster: Cluster, scratch: Path, secrets: Secrets) -> None:
        self.session, self.scratch, self.secrets = cluster.session, scratch, secrets
        self._cluster, self._numbers, self._views = cluster, count(), list[str]()
        self._planner, self._outline = Planner(cluster, self._named), DuckEngine(scratch, cluster.timezone, None)
        self._partitions: dict[str, Partition] = {}

    def explaining(self) -> AbstractContextManager[None]:
        return explaining(self.secrets)

    def table(self, name: str, query: Sql) -> None:
        with self.explaining():
            self._keep(name, self._planner.shares(query).stored())

    def view(self, name: str, query: Sql) -> None:
        self._outline.view(name, query)
        self._planner.relations[name] = node(query).copy()

    def adopt(self, name: str, frame: Any) -> None:
        """A frame that Spark reads from a source."""
        self._keep(name, Shares.of_rows(self._cluster, frame, origin="source"))

    def drop_table(self, name: str) -> None:
        self._planner.relations.pop(name, None)

    def register(self, name: str, table: pa.Table) -> None:
        with self.explaining():
            plain = executor_functions.evaluated("FROM given", self._cluster.timezone, {"given": table})
            self._keep(name, Stored.sent(self._cluster, plain))

    def rows(self, query: Sql) -> list[tuple[Any, ...]]:
        if not node(query).find(exp.Table):
            return self._outline.rows(query)
        with self.explaining():
            return list(zip(*map(_values, self._planner.answer(query).columns), strict=True))

    def types(self, query: Sql) -> dict[str, str]:
        return self._outline.types(query)

    def batches(self, query: Sql) -> Iterator[pa.RecordBatch]:
        with self.explaining():
            rows = self._planner.answer(query)
        yield from rows.combine_chunks().to_batches(BATCH_ROWS)

    def fold(
        self,
        query: exp.Select,
        work: Callable[[Iterator[pa.RecordBatch]], T],
        merge: Callable[[T, T], T],
        *,
        together: str | None = None,
    ) -> T:
        def of_each(tables: executor_functions.Tables) -> T:
            return reduce(merge, (work(executor_functions.in_batches([each])) for each in tables), work(iter(())))

        with self.explaining():
            rows = self._planner.shares(query)
            if together:
                return rows.regrouped(together).then(f'FROM chunk ORDER BY "{together}"').fold(of_each, merge)
            return rows.fold(lambda tables: work(executor_functions.in_batches(tables)), merge)

    def partition(
        self,
        names: Sequence[str],
        query: exp.Select,
        splitter: Splitter[T],
        merge: Callable[[T, T], T],
        beside: Sql | None,
    ) -> T:
        with self.explaining():
            rows, side = self._planner.shares(query), self._planner.shares(beside) if beside else None
            partitions, summary = partitioned(rows, side, len(names), splitter, merge)
        self._partitions |= dict(zip(names, partitions, strict=True))
        return summary

    def fold_blocks(
        self, units: exp.Select, wanted: Wanted, work: Callable[[Block], T], merge: Callable[[T, T], T], start: T
    ) -> T:
        with self.explaining():
            blocks = self._blocks(units, wanted)
            summaries = blocks.mapped(
                partial(executor_functions.summarised, lambda own: reduce(merge, map(work, own), start))
            )
            with tuned(self.session, blocks.origin):
                return reduce(merge, self._cluster.folded(summaries, blocks.shares, merge), start)

    def derive(self, name: str, units: exp.Select, wanted: Wanted, work: Callable[[Block], pa.Table]) -> None:
        with self.explaining():
            blocks = self._blocks(units, wanted)
            made = blocks.mapped(lambda own: executor_functions.to_packs(map(work, own)))
            with tuned(self.session, blocks.origin):
                self._keep(name, Stored.of(made, work(blocks.empty).schema))

    def ranked(self, query: exp.Select, key: str, name: str, *, unique: bool = False) -> exp.Select:
        with self.explaining():
            rows = self._planner.shares(query)
            if rows.is_small:
                return self._outline.ranked(query, key, name, unique=unique)
            ranks, _ = self._numbered(rows.as_rows() if unique else rows.as_rows().select(key).distinct(), key)
            ranks = Shares.of_rows(self._cluster, ranks.selectExpr("*", f"place + 1 AS {name}").drop("place"))
            self._keep(kept := f"ranks{next(self._numbers)}", ranks)
        if unique:
            return exp.select("*").from_(kept)
        return exp.select("*").from_(query.subquery(f"by_{key}")).join(kept, using=key)

    def values_at(self, query: Sql, places: Places) -> tuple[int, list[float]]:
        with self.explaining():
            rows = self._planner.shares(query)
            rows = rows.then(f"SELECT x FROM {rows.sql} AS t(x) WHERE x IS NOT NULL")
            if rows.is_small:
                return rows.whole().fold(partial(executor_functions.values_at, places), max)
            numbered, total = self._numbered(rows.as_rows(), "x")
            found = dict(numbered.where(numbered["place"].isin(places(total))).select("place", "x").collect())
        return total, [found[place] for place in places(total)]

    def repeats(self, relation: str, column: str) -> int:
        with self.explaining():
            rows = self._planner.shares(f"SELECT {column} FROM {relation}")
            together = rows.whole() if rows.is_small else rows.regrouped(column)
            return together.fold(executor_functions.repeats, int.__add__)

    def close(self) -> None:
        """Spark frees a checkpoint once nothing names it."""
        self._partitions.clear()
        self._planner.relations.clear()
        self._outline.close()
        with self.explaining():
            for name in self._views:
                self.session.catalog.dropTempView(name)

    def _keep(self, name: str, rows: Stored | Shares) -> None:
        empty = rows.schema.empty_table() if isinstance(rows, Stored) else rows.example
        self._outline.register(f"{name}_empty", empty)
        self._outline.view(name, f"FROM {name}_empty")
        self._planner.relations[name] = rows

    def _named(self, frame: Any) -> str:
        frame.createOrReplaceTempView(name := f"step{next(self._numbers)}")
        self._views.append(name)
        return name

    def _blocks(self, units: exp.Select, wanted: Wanted) -> Blocks:
        own = {name: (self._partitions[name], columns) for name, columns in wanted.items()}
        return Blocks.of(self._planner.shares(units), own)

    def _numbered(self, frame: Any, key: str) -> tuple[Any, int]:
        """Each row with its `place` in order, and their number. A window over all rows would run on one executor."""
        marked = frame.localCheckpoint().repartitionByRange(key).sortWithinPartitions(key)
        marked = marked.selectExpr("*", "monotonically_increasing_id() AS mark").localCheckpoint()
        part = f"CAST(shiftright(mark, {PARTITION_BITS}) AS INT)"
        sizes = dict(marked.selectExpr(f"{part} AS part").groupBy("part").count().collect())
        starts = list(accumulate((sizes.get(n, 0) for n in range(max(sizes, default=0) + 1)), initial=0))
        place = f"array({', '.join(f'{start}L' for start in starts)})[{part}] + mark % {2**PARTITION_BITS}"
        return marked.selectExpr("*", f"{place} AS place").drop("mark"), starts[-1]


def _values(column: pa.ChunkedArray) -> list[Any]:
    """Arrow has no type for DuckDB's sums of integers."""
    is_whole = column.type == pa.decimal128(38, 0)
    return [each if each is None or not is_whole else int(each) for each in column.to_pylist()]


@contextmanager
def open_spark(settings: Spark | None, timezone: str) -> Iterator[SparkEngine]:
    secrets = Secrets()
    with own_session(settings or Spark(), secrets) as (session, cores), scratch_folder() as scratch:
        engine = SparkEngine(Cluster(session, timezone, cores), scratch, secrets)
        yield engine
        engine.close()
