"""The engine on one machine: a DuckDB database in memory, which spills to disk."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb
import pyarrow as pa
from sqlglot import exp

from liftsift.engine.base import Engine, T
from liftsift.engine.blocks import aligned
from liftsift.engine.queries import DIALECT, Sql, as_text, node, select, sql
from liftsift.engine.repeats import count_repeats
from liftsift.errors import InputError, LiftsiftError
from liftsift.formats import quoted

BATCH_ROWS, BATCH_VALUES = 65_536, 4_000_000
# What Python, its libraries and the batches take beside DuckDB.
RESERVED_MB = 700


def engine_share(memory_limit: str) -> str:
    match = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([MGT])i?B?", str(memory_limit).strip(), re.IGNORECASE)
    megabytes = float(match[1]) * 1000 ** "MGT".index(match[2].upper()) if match else 0
    if megabytes < 1000:
        raise InputError(f"The memory limit must be a size of at least 1GB, such as 2GB, not {quoted(memory_limit)}.")
    # DuckDB's own limit leaves out some of its buffers.
    return f"{0.8 * (megabytes - RESERVED_MB):.0f}MB"


def connect(timezone: str, **config: str) -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(
        config={"autoinstall_known_extensions": False, "python_enable_replacements": False, **config}
    )
    connection.execute("SET enable_progress_bar = false")
    # The system caches local files already, and does not charge that to this process.
    connection.execute("SET enable_external_file_cache = false")
    connection.execute("SET GLOBAL TimeZone = ?", [timezone])
    return connection


class DuckEngine(Engine):
    is_local = True

    def __init__(self, scratch: Path, timezone: str, memory_limit: str | None) -> None:
        self.scratch = scratch
        limit = {"memory_limit": engine_share(memory_limit)} if memory_limit else {}
        self._connection = connect(timezone, temp_directory=str(scratch / "spill"), **limit)

    def table(self, name: str, query: Sql) -> None:
        self._execute(f"CREATE OR REPLACE TABLE {name} AS {as_text(query)}")

    def view(self, name: str, query: Sql) -> None:
        self._execute(f"CREATE OR REPLACE VIEW {name} AS {as_text(query)}")

    def drop_table(self, name: str) -> None:
        self._execute(f"DROP TABLE IF EXISTS {name}")

    def register(self, name: str, table: pa.Table) -> None:
        self._connection.register(name, table)

    def attach(self, name: str, path: Path) -> None:
        file = exp.Literal.string(str(path)).sql(DIALECT)
        self._execute(f"ATTACH IF NOT EXISTS {file} AS {name} (TYPE duckdb, READ_ONLY)")

    def rows(self, query: Sql) -> list[tuple[Any, ...]]:
        with self._explaining_memory():
            return self._connection.execute(as_text(query)).fetchall()

    def types(self, query: Sql) -> dict[str, str]:
        return {name: kind for name, kind, *_ in self._execute(f"DESCRIBE {as_text(query)}").fetchall()}

    def batches(self, query: Sql) -> Iterator[pa.RecordBatch]:
        with self._explaining_memory():
            yield from _reader(self._connection, query)

    def fold(
        self,
        query: exp.Select,
        work: Callable[[Iterator[pa.RecordBatch]], T],
        merge: Callable[[T, T], T],
        *,
        together: str | None = None,
    ) -> T:
        unordered = together and not query.args.get("order")
        return work(self.batches(query.order_by(together) if unordered else query))

    def fold_blocks(
        self, queries: Sequence[exp.Select], work: Callable[[Iterator[list[pa.Table]]], T], merge: Callable[[T, T], T]
    ) -> T:
        with self._explaining_memory(), ExitStack() as stack:
            ordered = [query if query.args.get("order") else query.order_by("block") for query in queries]
            return work(aligned([_reader(stack.enter_context(self._connection.cursor()), each) for each in ordered]))

    def ranked(self, query: exp.Select, key: str, name: str) -> exp.Select:
        return select({name: f"dense_rank() OVER (ORDER BY {key})"}, keep="*").from_(query.subquery(f"by_{key}"))

    def in_order(self, query: Sql) -> tuple[int, Callable[[list[int]], list[float]]]:
        def ask(measure: str, **values: list[float]) -> Any:
            return self.value(sql(f"SELECT {measure} FROM ($rows) AS t(x)", rows=node(query), **values))

        count = ask("count(x)")
        return count, lambda places: ask("quantile_disc(x, $at::DOUBLE[])", at=[(n + 0.5) / count for n in places])

    def repeats(self, relation: str, column: str) -> int:
        with self._explaining_memory():
            hashes = self._connection.sql(f"SELECT {column} FROM {relation}").to_arrow_reader(BATCH_VALUES // 4)
            return count_repeats(hashes, self.scratch)

    def close(self) -> None:
        self._connection.close()

    def _execute(self, statement: str) -> duckdb.DuckDBPyConnection:
        with self._explaining_memory():
            return self._connection.execute(statement)

    @contextmanager
    def _explaining_memory(self) -> Iterator[None]:
        try:
            yield
        except duckdb.OutOfMemoryException as error:
            raise LiftsiftError(f"There is not enough memory, or space in {self.scratch}, for this data.") from error


def _reader(connection: duckdb.DuckDBPyConnection, query: Sql) -> pa.RecordBatchReader:
    relation = connection.sql(as_text(query))
    return relation.to_arrow_reader(min(BATCH_ROWS, BATCH_VALUES // len(relation.columns)))


@contextmanager
def open_engine(timezone: str = "UTC", memory_limit: str | None = None) -> Iterator[DuckEngine]:
    with TemporaryDirectory(prefix="liftsift-") as scratch:
        engine = DuckEngine(Path(scratch), timezone, memory_limit)
        try:
            yield engine
        finally:
            engine.close()
