"""The database that holds a readout's rows while it is computed, and the way queries for it are built."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb
import pyarrow as pa
import sqlglot
from sqlglot import exp

from liftsift.errors import InputError, LiftsiftError
from liftsift.formats import quoted

DIALECT = "duckdb"
BATCH_ROWS, BATCH_VALUES = 65_536, 4_000_000
# What Python, its libraries and the batches take beside DuckDB.
RESERVED_MB = 700

Sql = exp.Expr | str
Value = exp.Expr | str | float | list[str] | list[float]


def sql(template: str, /, **values: Value) -> exp.Expr:
    """Parse a template and fill each $name with an expression or a literal.

    Templates hold only liftsift's own names. Users' text enters through `values`, as a node of the tree, so it can
    never be read as SQL.
    """

    def fill(node: exp.Expr) -> exp.Expr:
        if not isinstance(node, exp.Placeholder):
            return node
        value = values[node.name]
        if isinstance(value, exp.Binary | exp.Unary | exp.Predicate) and not isinstance(value, exp.Paren):
            return exp.paren(value)
        if isinstance(value, float):
            # DuckDB would read a bare 0.1 as a decimal.
            return exp.cast(exp.Literal.string(repr(float(value))), "DOUBLE")
        return exp.convert(value, copy=True)

    return _parsed(template).transform(fill)


@lru_cache(maxsize=4096)
def _parsed(template: str) -> exp.Expr:
    return sqlglot.parse_one(template, dialect=DIALECT)


def select(columns: Mapping[str, Sql], *, keep: str = "") -> exp.Select:
    """A SELECT of named expressions, after the existing columns listed in `keep`."""
    named = [exp.alias_(_node(column), name, quoted=True) for name, column in columns.items()]
    return exp.select(*keep.replace(",", " ").split(), *named, dialect=DIALECT, copy=False)


def _node(fragment: Sql) -> exp.Expr:
    return sql(fragment) if isinstance(fragment, str) else fragment


def _text(query: Sql) -> str:
    return _node(query).sql(DIALECT, identify=True)


def engine_share(memory_limit: str) -> str:
    match = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([MGT])i?B?", str(memory_limit).strip(), re.IGNORECASE)
    megabytes = float(match[1]) * 1000 ** "MGT".index(match[2].upper()) if match else 0
    if megabytes < 1000:
        raise InputError(f"The memory limit must be a size of at least 1GB, such as 2GB, not {quoted(memory_limit)}.")
    # DuckDB's own limit leaves out some of its buffers.
    return f"{0.8 * (megabytes - RESERVED_MB):.0f}MB"


class Engine:
    """A DuckDB database in memory, which spills to `scratch`."""

    def __init__(self, scratch: Path, timezone: str, memory_limit: str | None) -> None:
        self.scratch = scratch
        self._connection = duckdb.connect(
            config={
                "temp_directory": str(scratch / "spill"),
                "autoinstall_known_extensions": False,
                "python_enable_replacements": False,
                **({"memory_limit": engine_share(memory_limit)} if memory_limit else {}),
            }
        )
        self._connection.execute("SET enable_progress_bar = false")
        # The system caches local files already, and does not charge that to this process.
        self._connection.execute("SET enable_external_file_cache = false")
        self._connection.execute("SET TimeZone = ?", [timezone])

    def table(self, name: str, query: Sql) -> None:
        self._execute(exp.Create(this=exp.to_table(name), kind="TABLE", replace=True, expression=_node(query)))

    def view(self, name: str, query: Sql) -> None:
        self._execute(exp.Create(this=exp.to_table(name), kind="VIEW", replace=True, expression=_node(query)))

    def drop_table(self, name: str) -> None:
        self._execute(f"DROP TABLE IF EXISTS {name}")

    def register(self, name: str, table: pa.Table) -> None:
        self._connection.register(name, table)

    def attach(self, name: str, path: Path) -> None:
        file = exp.Literal.string(str(path)).sql(DIALECT)
        self._connection.execute(f"ATTACH IF NOT EXISTS {file} AS {name} (TYPE duckdb, READ_ONLY)")

    def rows(self, query: Sql) -> list[tuple[Any, ...]]:
        """All rows of a query whose result is small."""
        return self._execute(query).fetchall()

    def row(self, query: Sql) -> tuple[Any, ...]:
        return self.rows(query)[0]

    def value(self, query: Sql) -> Any:
        return self.row(query)[0]

    def measure(self, relation: str, measures: Mapping[str, Sql]) -> dict[str, Any]:
        """Named aggregates of one relation, from a single scan."""
        if not measures:
            return {}
        query = select({f"m{index}": measure for index, measure in enumerate(measures.values())}).from_(relation)
        return dict(zip(measures, self.row(query), strict=True))

    def types(self, query: Sql) -> dict[str, str]:
        """The name and type of each column of a query, without running it."""
        return {name: kind for name, kind, *_ in self.rows(exp.Describe(this=_node(query)))}

    def batches(self, query: Sql) -> Iterator[pa.RecordBatch]:
        """The only way that unit rows reach Python. Finish with them before running another query."""
        with self._explaining_memory():
            relation = self._connection.sql(_text(query))
            yield from relation.to_arrow_reader(min(BATCH_ROWS, BATCH_VALUES // len(relation.columns)))

    def close(self) -> None:
        self._connection.close()

    def _execute(self, query: Sql) -> duckdb.DuckDBPyConnection:
        with self._explaining_memory():
            return self._connection.execute(_text(query))

    @contextmanager
    def _explaining_memory(self) -> Iterator[None]:
        try:
            yield
        except duckdb.OutOfMemoryException as error:
            raise LiftsiftError(f"There is not enough memory, or space in {self.scratch}, for this data.") from error


@contextmanager
def open_engine(timezone: str = "UTC", memory_limit: str | None = None) -> Iterator[Engine]:
    with TemporaryDirectory(prefix="liftsift-") as scratch:
        engine = Engine(Path(scratch), timezone, memory_limit)
        try:
            yield engine
        finally:
            engine.close()
