"""The single-machine engine: an in-memory DuckDB database that spills to disk."""

import glob
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import chain
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from sqlglot import exp

from liftsift.engine.count_duplicates import count_repeats
from liftsift.engine.interface import Engine, Places, T
from liftsift.engine.sql_builder import DIALECT, Sql, as_text, node, select, sql
from liftsift.engine.thread_pool import in_threads
from liftsift.engine.unit_blocks import SPLIT_ROWS, Block, Spill, Splitter, Wanted, by_bin, gathered, whole_blocks
from liftsift.errors import InputError, LiftsiftError
from liftsift.formatting import quote
from liftsift.temp_folders import scratch_folder

BATCH_ROWS, BATCH_VALUES = 131_072, 4_000_000
# What Python, its libraries and the batches take beside DuckDB.
RESERVED_MB = 700
# With no limit, so much of what is worked out from events stays in memory.
HELD_BYTES = 500_000_000
NO_BLOCK = sys.maxsize


def engine_share(memory_limit: str) -> str:
    match = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([MGT])i?B?", str(memory_limit).strip(), re.IGNORECASE)
    megabytes = float(match[1]) * 1000 ** "MGT".index(match[2].upper()) if match else 0
    if megabytes < 1000:
        raise InputError(f"The memory limit must be a size of at least 1GB, such as 2GB, not {quote(memory_limit)}.")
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
        self._room, self._held = 0 if memory_limit else HELD_BYTES, dict[str, int]()
        self._kinds: dict[str, str] = {}
        self._partitions: dict[str, tuple[Spill, int, int]] = {}

    def table(self, name: str, query: Sql) -> None:
        self._create("TABLE", name, query)

    def view(self, name: str, query: Sql) -> None:
        self._create("VIEW", name, query)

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
        least = min(BATCH_ROWS, BATCH_VALUES // len(query.expressions)) * 3 // 4
        return work(pa.concat_batches(run) if run[1:] else run[0] for run in gathered(self.batches(query), least))

    def partition(
        self,
        names: Sequence[str],
        query: exp.Select,
        splitter: Splitter[T],
        merge: Callable[[T, T], T],
        beside: Sql | None,
    ) -> T:
        def keep(run: list[pa.RecordBatch]) -> T:
            found = [(summary, by_bin(bins, columns)) for summary, bins, columns in map(split, run)]
            spill.add([piece for _, piece in found])
            return reduce(merge, (summary for summary, _ in found))

        with self._explaining_memory():
            split = splitter(_reader(self._connection, beside).read_all() if beside else pa.table({}))
            batches = self._connection.sql(as_text(query)).to_arrow_reader(BATCH_ROWS)
            nothing, _, example = split(pa.RecordBatch.from_pylist([], batches.schema))
            spill = Spill(self.scratch, example)
            for replaced in {self._partitions[name][0] for name in names if name in self._partitions}:
                replaced.close()
            self._partitions |= {name: (spill, len(names), place) for place, name in enumerate(names, 1)}
            return reduce(merge, in_threads(keep, gathered(_unwrapped(batches), SPLIT_ROWS)), nothing)

    def fold_blocks(
        self, units: exp.Select, wanted: Wanted, work: Callable[[Block], T], merge: Callable[[T, T], T], start: T
    ) -> T:
        return reduce(merge, self._each(whole_blocks(self.batches(units)), wanted, work), start)

    def derive(self, name: str, units: exp.Select, wanted: Wanted, work: Callable[[Block], pa.Table]) -> None:
        with self._explaining_memory():
            batches = _reader(self._connection, units)
            blocks = chain([(NO_BLOCK, batches.schema.empty_table())], whole_blocks(batches))
            self._keep(name, self._each(blocks, wanted, work))

    def _keep(self, name: str, tables: Iterator[pa.Table]) -> None:
        """As they are while there is room, or else in plain Parquet. A table is several times as slow to fill."""
        room, held = self._room - sum(size for other, size in self._held.items() if other != name), []
        for rows in tables:
            held.append(rows)
            if (room := room - rows.nbytes) < 0:
                break
        else:
            self._held[name] = (whole := pa.concat_tables(held)).nbytes
            self.register(f"{name}_held", whole)
            return self.view(name, f"FROM {name}_held")
        path, plain = self.scratch / f"{name}.parquet", {"use_dictionary": False, "write_statistics": False}
        with pq.ParquetWriter(path, held[0].schema, compression="none", **plain) as writer:
            for rows in filter(len, chain(held, tables)):
                writer.write_table(rows)
        return self.view(name, sql("FROM read_parquet($file, hive_partitioning = false)", file=glob.escape(str(path))))

    def _each(self, blocks: Iterable[tuple[int, pa.Table]], wanted: Wanted, work: Callable[[Block], T]) -> Iterator[T]:
        def on(block: tuple[int, pa.Table]) -> T:
            rows = {}
            for name, columns in wanted.items():
                spill, bins, place = self._partitions[name]
                rows[name] = spill.read((block[0] - 1) * bins + place, columns)
            return work(Block(block[1].combine_chunks(), rows))

        return in_threads(on, blocks)

    def ranked(self, query: exp.Select, key: str, name: str, *, unique: bool = False) -> exp.Select:
        rank, rows = (
            ("row_number() OVER ()", query.order_by(key)) if unique else (f"dense_rank() OVER (ORDER BY {key})", query)
        )
        return select({name: rank}, keep="*").from_(rows.subquery(f"by_{key}"))

    def values_at(self, query: Sql, places: Places) -> tuple[int, list[float]]:
        def ask(measure: str, **values: list[float]) -> Any:
            return self.value(sql(f"SELECT {measure} FROM ($rows) AS t(x)", rows=node(query), **values))

        count = ask("count(x)")
        shares = [(place + 0.5) / count for place in places(count)]
        return count, ask("quantile_disc(x, $at::DOUBLE[])", at=shares) if shares else []

    def repeats(self, relation: str, column: str) -> int:
        with self._explaining_memory():
            hashes = self._connection.sql(f"SELECT {column} FROM {relation}").to_arrow_reader(BATCH_VALUES // 4)
            return count_repeats(hashes, self.scratch)

    def close(self) -> None:
        for spill in {spill for spill, _, _ in self._partitions.values()}:
            spill.close()
        self._connection.close()

    def _create(self, kind: str, name: str, query: Sql) -> None:
        """A source that is opened again may be of another size, and so a view where it was a table."""
        if (before := self._kinds.get(name, kind)) != kind:
            self._execute(f"DROP {before} IF EXISTS {name}")
        self._kinds[name] = kind
        self._execute(f"CREATE OR REPLACE {kind} {name} AS {as_text(query)}")

    def _execute(self, statement: str) -> duckdb.DuckDBPyConnection:
        with self._explaining_memory():
            return self._connection.execute(statement)

    @contextmanager
    def _explaining_memory(self) -> Iterator[None]:
        try:
            yield
        except duckdb.OutOfMemoryException as error:
            raise LiftsiftError(
                f"There is not enough memory, or disk space in {self.scratch}, for this data."
            ) from error


def _reader(connection: duckdb.DuckDBPyConnection, query: Sql) -> pa.RecordBatchReader:
    relation = connection.sql(as_text(query))
    return relation.to_arrow_reader(min(BATCH_ROWS, BATCH_VALUES // len(relation.columns)))


def _unwrapped(batches: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
    """Arrow passes on DuckDB's errors as text."""
    try:
        yield from batches
    except (OSError, pa.ArrowException) as error:
        stated = re.search(r"(Conversion|Out of Range|Out of Memory|Invalid Input|IO) Error: .*", str(error), re.DOTALL)
        kind = stated[1].replace(" of ", "Of").replace(" ", "") if stated else "IO"
        raise getattr(duckdb, f"{kind}Exception")(stated[0] if stated else str(error)) from error


@contextmanager
def open_engine(timezone: str = "UTC", memory_limit: str | None = None) -> Iterator[DuckEngine]:
    with scratch_folder() as scratch:
        engine = DuckEngine(scratch, timezone, memory_limit)
        try:
            yield engine
        finally:
            engine.close()
