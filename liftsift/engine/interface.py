"""The interface that every query engine implements."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import pyarrow as pa
from sqlglot import exp

from liftsift.cache import Cache
from liftsift.engine.blocks import Block, Blocks, T
from liftsift.engine.sql_builder import DIALECT, Sql, as_text, fast_hash, select
from liftsift.errors import TransientError
from liftsift.stats.estimation.accumulators.merging import merge, merge_all
from liftsift.stats.estimation.quantile_ranks import Quantiles

MAX_DISTINCT, PROBED_ROWS = 10_000, 20_000

Ranks = Callable[[int], list[int]]
"""A function from a number of values to the ranks, counted from 0, of the order statistics that are wanted."""


class Engine(ABC):
    """A query engine, which prepares rows in SQL and groups them into blocks of units.

    Every table and view gets a new name, which its creator passes on. So no stage can overwrite another's input.
    """

    is_local: bool
    cache = Cache()
    """Where the readers keep parsed sources for later runs. By default nothing is kept."""
    max_block_events = 10_000_000
    """The most events that a block should hold, given the engine's memory."""

    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        """A local folder that is deleted with the engine."""
        self._counters = defaultdict[str, Iterator[int]](count)
        self._distinct: dict[tuple[str, ...], str | None] = {}
        self._watched: dict[tuple[str, str], int] = {}

    def new_name(self, kind: str) -> str:
        """Return a name for a table or view that nothing else has."""
        return f"{kind}{next(self._counters[kind])}"

    @abstractmethod
    def table(self, query: Sql) -> str:
        """Store a query's rows, and return the new table's name."""

    def first_rows(self, query: exp.Select, count: int) -> str:
        """Store at most so many of a query's rows in this process, and return the new table's name."""
        return self.table(query.limit(count))

    @abstractmethod
    def view(self, query: Sql, name: str | None = None) -> str:
        """Create a view, and return its name. Only a reader redefines its own view, to switch to a cleaned copy."""

    @abstractmethod
    def register(self, table: pa.Table) -> str:
        """Make an Arrow table available to queries, and return its name."""

    def drop_table(self, name: str) -> None:  # noqa: B027
        """Free a table that is no longer needed. A cluster keeps it, to compute lost partitions of others."""

    @abstractmethod
    def rows(self, query: Sql) -> list[tuple[Any, ...]]:
        """Return all rows of a query whose result is small."""

    @abstractmethod
    def types(self, query: Sql) -> dict[str, str]:
        """Return the name and the DuckDB type of each column of a query, without running it."""

    @abstractmethod
    def batches(self, query: Sql) -> Iterator[pa.RecordBatch]:
        """Stream a query's rows to this process. Finish with them before running another query.

        On Spark they are all collected first, so there must be few.
        """

    @abstractmethod
    def fold(
        self, query: exp.Select, summarise: Callable[[Iterator[pa.RecordBatch]], T], merge: Callable[[T, T], T]
    ) -> T:
        """Summarise a query's rows where they are. `summarise` gets one partition's batches, which may be none."""

    def summarise(self, query: exp.Select, summarise: Callable[[pa.RecordBatch], T]) -> T | None:
        """Summarise each batch of a query's rows, and merge the summaries. Return None if there are no rows."""
        return self.fold(query, lambda batches: merge_all(map(summarise, batches)), merge)

    @abstractmethod
    def blocks(self, query: exp.Select, key: str, count: int, build: Callable[[pa.Table], Block]) -> Blocks:
        """Split a query's rows into `count` blocks by a hash of a BIGINT `key`, and keep what `build` makes of each."""

    @abstractmethod
    def ranked(self, query: exp.Select, key: str, name: str, *, unique: bool = False) -> exp.Select:
        """Return the query with a column `name` that numbers the distinct values of `key` in order, from 1.

        Set `unique` if no value repeats, which is faster.
        """

    @abstractmethod
    def order_statistics(self, query: Sql, ranks: Ranks) -> tuple[int, list[float]]:
        """Return the number of values in a query's only column, and the values at some ranks."""

    def count_duplicates(self, query: Sql) -> int:
        """Return the number of rows of a query that has one column of hashes, less the number of distinct hashes."""
        extra = select({"extra": "count(*) - 1"}).from_(f"({as_text(query)}) AS hashes(x)", dialect=DIALECT)
        return self.summarise(extra.group_by("x").having("count(x) > 1"), lambda batch: batch[0].sum().as_py()) or 0

    def quantiles(self, query: Sql, probabilities: Sequence[float], *, interpolate: bool = False) -> list[float]:
        """Return exact quantiles of a query's only column, or none if it has no values."""
        wanted = Quantiles(probabilities, interpolate)
        return wanted.from_order_statistics(*self.order_statistics(query, wanted.ranks)) if probabilities else []

    def distinct_values(self, relation: str, columns: Sequence[str]) -> str | None:
        """Return a table of some columns' distinct values, or None if they are many. They are looked for only once."""
        if (key := (relation, *columns)) not in self._distinct:
            self._distinct[key] = self._find_distinct(relation, columns)
        return self._distinct[key]

    def _find_distinct(self, relation: str, columns: Sequence[str]) -> str | None:
        # On one machine, the first rows are a cheap way to rule out a column such as an id.
        probes = [f"(SELECT * FROM {relation} LIMIT {PROBED_ROWS})"] if self.is_local else []
        for rows in (*probes, relation):
            values = self.first_rows(exp.select(*columns).distinct().from_(rows, dialect=DIALECT), MAX_DISTINCT + 1)
            if self.value(f"SELECT count(*) FROM {values}") > MAX_DISTINCT:
                return None
        return values

    def checksum(self, table: str, columns: Sequence[str] = ()) -> int:
        """Return a hash of some columns of a table, by default all, that does not depend on the order of its rows."""
        hashed = fast_hash(*columns or self.types(f"FROM {table}"))
        return int(self.value(f"SELECT sum(hash({hashed})) FROM {table}") or 0) % 2**64

    def watch(self, table: str, label: str) -> None:
        """Note the content of a table that was read from a source, which a cluster may come to read again."""
        if not self.is_local:
            self._watched[table, label] = self.checksum(table)

    def require_unchanged(self) -> None:
        """Raise TransientError if a watched table has been read again, and its source had changed."""
        for (table, label), checksum in self._watched.items():
            if self.checksum(table) != checksum:
                raise TransientError(f"{label}: the source changed while it was being read. Run again.")

    def row(self, query: Sql) -> tuple[Any, ...]:
        return self.rows(query)[0]

    def value(self, query: Sql) -> Any:
        return self.row(query)[0]

    def measure(self, relation: str, measures: Mapping[str, Sql]) -> dict[str, Any]:
        """Return named aggregates of one relation, from a single scan."""
        if not measures:
            return {}
        query = select({f"m{index}": measure for index, measure in enumerate(measures.values())})
        return dict(zip(measures, self.row(query.from_(relation, copy=False)), strict=True))
