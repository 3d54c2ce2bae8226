"""The cluster engine. Spark plans, reads, joins, shuffles and recovers from failures, with its lineage intact."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.blocks import Block, Blocks, T
from liftsift.engine.connection import evaluate
from liftsift.engine.duckdb_engine import BATCH_ROWS, DuckEngine, gather_batches
from liftsift.engine.interface import Engine, Ranks
from liftsift.engine.spark.errors import explaining
from liftsift.engine.spark.parquet_files import read_parquet, register_udf
from liftsift.engine.spark.row_numbers import number_rows
from liftsift.engine.spark.session import own_session
from liftsift.engine.spark.spark_blocks import SparkBlocks, fold, group_by_block
from liftsift.engine.spark.sql_dialect import to_spark_sql
from liftsift.engine.spark.type_encoding import decoding_query, encoding_query, spark_schema
from liftsift.engine.sql_builder import Sql, as_text, node, select
from liftsift.errors import LiftsiftError
from liftsift.spec.experiment import Spark
from liftsift.spec.sources.urls_and_secrets import Secrets
from liftsift.temp_folders import scratch_folder


class SparkEngine(Engine):
    """The engine that runs on a Spark cluster.

    A DuckDB on the driver has an empty copy of each of Spark's tables, to find a query's types and mistakes. It also
    holds the tables that came from the driver, and answers the queries that read nothing else.
    """

    is_local = False

    def __init__(self, session: Any, timezone: str, scratch: Path, secrets: Secrets) -> None:
        super().__init__(scratch)
        self.session, self.secrets, self._timezone = session, secrets, timezone
        self._driver = DuckEngine(scratch, timezone, None)
        self._views: dict[str, exp.Expr] = {}
        self._on_driver, self._in_spark, self._persisted = set[str](), set[str](), list[Any]()
        self._define_udf = cache(lambda query, kind: register_udf(session, partial(evaluate, query, timezone), kind))
        self.explaining = partial(explaining, secrets)

    def table(self, query: Sql) -> str:
        if self._is_on_driver(query):
            return self._keep_on_driver(self._driver.table(query))
        with self.explaining():
            return self._publish(self._driver.empty_table(query), self.persist(self.frame(query)))

    def view(self, query: Sql, name: str | None = None) -> str:
        name = self._driver.view(query, name)
        self._views[name] = node(query).copy()
        return self._keep_on_driver(name) if self._is_on_driver(query) else name

    def register(self, table: pa.Table) -> str:
        return self._keep_on_driver(self._driver.register(table))

    def adopt(self, frame: Any) -> str:
        """Make a DataFrame available to queries, and return its name."""
        from pyspark.sql.pandas.types import to_arrow_schema

        return self._publish(self._driver.register(to_arrow_schema(frame.schema, timezone="UTC").empty_table()), frame)

    def frame(self, query: Sql) -> Any:
        """Return a query's rows as a DataFrame. Values of the types that Spark lacks are encoded."""
        query = node(query).copy()
        for table in _tables_in(query):
            if isinstance(table.this, exp.Func):
                frame = read_parquet(self.session, table, self._driver.column_types(f"FROM {as_text(table.this)}"))
                name = self._driver.empty_table(exp.select("*", "file_index::BIGINT AS file_index").from_(table.copy()))
                table.replace(exp.to_table(self._publish(name, frame)))
            elif table.name not in self._in_spark:
                is_view = table.name not in self._on_driver
                self._publish(table.name, self.frame(self._views[table.name]) if is_view else self._send(table.name))
        return self.session.sql(to_spark_sql(query, self._driver.column_types, self._define_udf))

    def decoder(self, query: Sql) -> Callable[[pa.Table], pa.Table]:
        """Return a function that gives rows of the query's DataFrame the types that they would have in DuckDB."""
        return partial(evaluate, decoding_query(self._driver.column_types(query)), self._timezone)

    def persist(self, frame: Any) -> Any:
        """Return a DataFrame that Spark keeps, or computes again if it is lost, until the engine is closed."""
        # Sessions share Spark's cache, which matches by plan. This condition keeps out the rows of another run.
        self._persisted.append(frame.where(f"'{uuid4().hex}' IS NOT NULL").persist())
        return self._persisted[-1]

    def rows(self, query: Sql) -> list[tuple[Any, ...]]:
        return self._driver.rows(self._fetch(query))

    def first_rows(self, query: exp.Select, count: int) -> str:
        return self._keep_on_driver(self._driver.table(self._fetch(query, count)))

    def types(self, query: Sql) -> dict[str, str]:
        return self._driver.types(query)

    def batches(self, query: Sql) -> Iterator[pa.RecordBatch]:
        return self._driver.batches(self._fetch(query))

    def fold(
        self, query: exp.Select, summarise: Callable[[Iterator[pa.RecordBatch]], T], merge: Callable[[T, T], T]
    ) -> T:
        decode = self.decoder(query)

        def summarise_partition(batches: Iterator[pa.RecordBatch]) -> T:
            tables = map(pa.Table.from_batches, gather_batches(batches, BATCH_ROWS // 4))
            return summarise(batch for table in tables for batch in decode(table).to_batches())

        with self.explaining():
            summary = fold(self.frame(query), summarise_partition, merge)
        return summarise(iter([])) if summary is None else summary

    def blocks(self, query: exp.Select, key: str, count: int, build: Callable[[pa.Table], Block]) -> Blocks:
        decode = self.decoder(query)
        with self.explaining():
            groups = group_by_block(self.frame(query), key, count)
        return SparkBlocks(self, count, groups, lambda rows: build(decode(rows)))

    def ranked(self, query: exp.Select, key: str, name: str, *, unique: bool = False) -> exp.Select:
        keys = query if unique else exp.select(key).distinct().from_(query.subquery("keys"))
        with self.explaining():
            empty = self._driver.empty_table(select({name: "0::BIGINT"}, keep="*").from_(keys.subquery("keys")))
            ranks = exp.select("*").from_(self._publish(empty, number_rows(self.frame(keys), key, name)[0]))
        return ranks if unique else ranks.join(query.subquery(f"by_{key}"), using=key)

    def order_statistics(self, query: Sql, ranks: Ranks) -> tuple[int, list[float]]:
        with self.explaining():
            numbered, count = number_rows(self.frame(query).toDF("x").dropna(), "x", "rank")
            found = dict(numbered.where((numbered["rank"] - 1).isin(ranks(count))).select("rank", "x").collect())
        return count, [found[rank + 1] for rank in ranks(count)]

    def checksum(self, table: str, columns: Sequence[str] = ()) -> int:
        """Return a sum of the hashes of a table's rows, by Spark's XXH64, which skips NULLs and is signed."""
        parts = ", ".join(f"{name}, {name} IS NULL" for name in columns or self.types(f"FROM {table}"))
        total = f"sum(CAST(shiftrightunsigned(xxhash64({parts}), 1) AS DECIMAL(38, 0)))"
        with self.explaining():
            return int(self.frame(f"SELECT * FROM {table}").selectExpr(total).first()[0] or 0) % 2**64

    def close(self) -> None:
        self._driver.close()
        # A cluster that has failed must not hide the error that says so.
        with suppress(LiftsiftError), self.explaining():
            for frame in reversed(self._persisted):
                frame.unpersist()

    def _is_on_driver(self, query: Sql) -> bool:
        return all(table.name in self._on_driver for table in _tables_in(node(query)))

    def _keep_on_driver(self, name: str) -> str:
        self._on_driver.add(name)
        return name

    def _publish(self, name: str, frame: Any) -> str:
        frame.createOrReplaceTempView(name)
        self._in_spark.add(name)
        return name

    def _send(self, name: str) -> Any:
        rows = self._driver.reader(encoding_query(self._driver.column_types(f"FROM {name}"), name)).read_all()
        return self.session.createDataFrame(rows, spark_schema(rows.schema))

    def _fetch(self, query: Sql, limit: int | None = None) -> Sql:
        """Bring a query's rows to the driver, and return a query for them there."""
        if self._is_on_driver(query):
            return f"FROM ({as_text(query)}) LIMIT {limit}" if limit else query
        types = self._driver.column_types(query)
        with self.explaining():
            frame = self.frame(query).toDF(*(f"c{index}" for index in range(len(types))))
            # A single task reads only as many partitions as it needs.
            rows = (frame.coalesce(1).limit(limit) if limit else frame).toArrow()
        return decoding_query(types, self._driver.register(rows))


def _tables_in(query: exp.Expr) -> list[exp.Table]:
    return [table for table in query.find_all(exp.Table) if not isinstance(table.this, exp.Query)]


@contextmanager
def open_spark(settings: Spark | None, timezone: str) -> Iterator[SparkEngine]:
    with (
        own_session(settings or Spark(), secrets := Secrets()) as session,
        scratch_folder() as scratch,
        closing(SparkEngine(session, timezone, scratch, secrets)) as engine,
    ):
        yield engine
