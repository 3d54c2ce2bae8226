"""The single-machine engine: an in-memory DuckDB database that spills to disk."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
from sqlglot import exp

from liftsift.engine.blocks import Block, Blocks, T
from liftsift.engine.connection import connect
from liftsift.engine.count_duplicates import count_duplicates
from liftsift.engine.interface import Engine, Ranks
from liftsift.engine.local_blocks import LocalBlocks, StreamedBlocks
from liftsift.engine.spill_store import SpillStore
from liftsift.engine.sql_builder import DIALECT, Sql, as_text, node, select, sql
from liftsift.errors import InputError, LiftsiftError
from liftsift.formatting import parse_size, quote
from liftsift.temp_folders import scratch_folder

BATCH_ROWS, BATCH_VALUES = 131_072, 4_000_000
# What Python, its libraries and the batches take beside DuckDB.
RESERVED_BYTES = 700_000_000
# Up to 1 GB of blocks stay in memory, or none if a memory limit leaves under 5 GB.
BLOCK_MEMORY_BYTES, MIN_BYTES_TO_KEEP_BLOCKS = 1_000_000_000, 5_000_000_000
# With a limit, this proportion of what is not reserved goes to DuckDB, whose own limit leaves out some of its buffers.
DUCKDB_MEMORY_PROPORTION = 0.8
# The memory that one event takes while four blocks are sorted at once.
WORKING_BYTES_PER_EVENT = 320


def parse_memory_limit(memory_limit: str) -> int:
    """Return a limit such as "2GB" in bytes, or raise InputError if it is no size or too small."""
    if (size := parse_size(str(memory_limit)) or 0) < 1e9:
        raise InputError(f"The memory limit must be a size of at least 1GB, such as 2GB, not {quote(memory_limit)}.")
    return size


def gather_batches(batches: Iterable[pa.RecordBatch], min_rows: int) -> Iterator[list[pa.RecordBatch]]:
    """Yield the batches in lists of at least `min_rows` rows, but for the last."""
    held, rows = [], 0
    for batch in batches:
        held.append(batch)
        if (rows := rows + batch.num_rows) >= min_rows:
            yield held
            held, rows = [], 0
    if rows:
        yield held


class DuckEngine(Engine):
    is_local = True

    def __init__(self, scratch: Path, timezone: str, memory_limit: str | None) -> None:
        super().__init__(scratch)
        config = {"temp_directory": str(scratch / "spill")}
        block_bytes = BLOCK_MEMORY_BYTES
        if memory_limit:
            available = parse_memory_limit(memory_limit) - RESERVED_BYTES
            block_bytes = BLOCK_MEMORY_BYTES if available >= MIN_BYTES_TO_KEEP_BLOCKS else 0
            available -= block_bytes
            config["memory_limit"] = f"{DUCKDB_MEMORY_PROPORTION * available / 1e6:.0f}MB"
            self.max_block_events = min(self.max_block_events, available // WORKING_BYTES_PER_EVENT)
        self._connection = connect(timezone, **config)
        self._views: dict[str, Sql] = {}
        self.store = SpillStore(scratch, block_bytes)

    def table(self, query: Sql) -> str:
        name = self.new_name("table")
        self._execute(f"CREATE TABLE {name} AS {as_text(query)}")
        return name

    def view(self, query: Sql, name: str | None = None) -> str:
        name = name or self.new_name("view")
        self._execute(f"CREATE OR REPLACE VIEW {name} AS {as_text(query)}")
        self._views[name] = query
        return name

    def inline_views(self, query: exp.Select, but: str) -> exp.Select:
        """Return a query with the definition of each view in place of its name, except for one view."""

        def inline(part: exp.Expr) -> exp.Expr:
            is_view = isinstance(part, exp.Table) and part.name != but
            return exp.Subquery(this=node(self._views[part.name]).transform(inline)) if is_view else part

        return query.transform(inline).assert_is(exp.Select)

    def register(self, table: pa.Table) -> str:
        name = self.new_name("arrow")
        self._connection.register(name, table)
        return name

    def drop_table(self, name: str) -> None:
        self._execute(f"DROP TABLE IF EXISTS {name}")

    def write_parquet(self, query: Sql, path: Path) -> None:
        """Write a query's rows to a file, in their order."""
        with self.cursor() as cursor:
            cursor.sql(as_text(query)).write_parquet(str(path))

    @contextmanager
    def cursor(self) -> Iterator[duckdb.DuckDBPyConnection]:
        """Yield a connection for use in any thread. It sees no Arrow table that was registered."""
        with self._explaining_errors(), self._connection.cursor() as cursor:
            cursor.execute("SET enable_progress_bar = false")
            yield cursor

    def attach(self, name: str, path: Path) -> None:
        """Open a DuckDB database file for reading, under a name."""
        file = exp.Literal.string(str(path)).sql(DIALECT)
        self._execute(f"ATTACH IF NOT EXISTS {file} AS {name} (TYPE duckdb, READ_ONLY)")

    def rows(self, query: Sql) -> list[tuple[Any, ...]]:
        with self._explaining_errors():
            return self._connection.execute(as_text(query)).fetchall()

    def types(self, query: Sql) -> dict[str, str]:
        return dict(self.column_types(query))

    def column_types(self, query: Sql) -> list[tuple[str, str]]:
        """Return the name and the type of each column of a query. Names may repeat."""
        return [(name, kind) for name, kind, *_ in self._execute(f"DESCRIBE {as_text(query)}").fetchall()]

    def empty_table(self, query: Sql) -> str:
        """Create a table with a query's columns and no rows, and return its name."""
        return self.table(f"SELECT * FROM ({as_text(query)}) LIMIT 0")

    def reader(self, query: Sql) -> pa.RecordBatchReader:
        """Start a query, and return a reader of its rows in batches."""
        with self._explaining_errors():
            relation = self._connection.sql(as_text(query))
            return relation.to_arrow_reader(min(BATCH_ROWS, BATCH_VALUES // len(relation.columns)))

    def chunks(self, reader: pa.RecordBatchReader, min_rows: int) -> Iterator[pa.RecordBatch]:
        """Yield a reader's rows in batches of at least `min_rows`, but for the last."""
        with self._explaining_errors(), _restoring_duckdb_errors():
            for batches in gather_batches(reader, min_rows):
                yield pa.concat_batches(batches) if batches[1:] else batches[0]

    def batches(self, query: Sql) -> Iterator[pa.RecordBatch]:
        with self._explaining_errors():
            yield from self.reader(query)

    def fold(
        self, query: exp.Select, summarise: Callable[[Iterator[pa.RecordBatch]], T], merge: Callable[[T, T], T]
    ) -> T:
        min_rows = min(BATCH_ROWS, BATCH_VALUES // len(query.expressions)) * 3 // 4
        return summarise(self.chunks(self.reader(query), min_rows))

    def blocks(self, query: exp.Select, key: str, count: int, build: Callable[[pa.Table], Block]) -> Blocks:
        return LocalBlocks.of_query(self, query, key, count, build)

    def blocks_in_order(self, query: exp.Select, build: Callable[[pa.Table], Block], rows: int) -> Blocks:
        """Build a block from each run of about so many rows. Nothing can be joined to these blocks."""
        chunks = self.chunks(self.reader(query), rows)
        return LocalBlocks(self, {n: (self.store.put(build(pa.table(chunk))),) for n, chunk in enumerate(chunks)})

    def streamed_blocks(self, readers: list[Callable[[], Iterable[Block]]], max_threads: int) -> Blocks:
        """Return blocks that are not kept, but read again by these functions on every pass."""
        return StreamedBlocks(self, {}, readers, max_threads)

    def ranked(self, query: exp.Select, key: str, name: str, *, unique: bool = False) -> exp.Select:
        if unique:
            return select({name: "row_number() OVER ()"}, keep="*").from_(query.order_by(key).subquery(f"by_{key}"))
        return select({name: f"dense_rank() OVER (ORDER BY {key})"}, keep="*").from_(query.subquery(f"by_{key}"))

    def order_statistics(self, query: Sql, ranks: Ranks) -> tuple[int, list[float]]:
        count = self.value(sql("SELECT count(x) FROM ($rows) AS t(x)", rows=node(query)))
        if not (probabilities := [(rank + 0.5) / count for rank in ranks(count)]):
            return count, []
        template = "SELECT quantile_disc(x, $probabilities::DOUBLE[]) FROM ($rows) AS t(x)"
        return count, self.value(sql(template, probabilities=probabilities, rows=node(query)))

    def count_duplicates(self, query: Sql) -> int:
        return count_duplicates(self.chunks(self.reader(query), BATCH_VALUES // 4), self.store)

    def close(self) -> None:
        self._connection.close()

    def _execute(self, statement: str) -> duckdb.DuckDBPyConnection:
        with self._explaining_errors():
            return self._connection.execute(statement)

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except duckdb.OutOfMemoryException as error:
            raise LiftsiftError(
                f"There is not enough memory, or disk space in {self.scratch}, for this data."
            ) from error


@contextmanager
def _restoring_duckdb_errors() -> Iterator[None]:
    """Raise DuckDB's own exception for an error in a stream of batches, which Arrow passes on only as text."""
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        stated = re.search(r"(Conversion|Out of Range|Out of Memory|Invalid Input|IO) Error: .*", str(error), re.DOTALL)
        kind = stated[1].replace(" of ", "Of").replace(" ", "") if stated else "IO"
        raise getattr(duckdb, f"{kind}Exception")(stated[0] if stated else str(error)) from error


@contextmanager
def open_engine(timezone: str = "UTC", memory_limit: str | None = None) -> Iterator[DuckEngine]:
    with scratch_folder() as scratch, closing(DuckEngine(scratch, timezone, memory_limit)) as engine:
        yield engine
