"""The interface that every query engine implements."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.sql_builder import Sql, select
from liftsift.engine.unit_blocks import Block, Splitter, Wanted

T = TypeVar("T")

Places = Callable[[int], list[int]]
"""From a number of values to the places of some among them, from 0, once they are sorted."""


class Engine(ABC):
    """A query engine that holds named tables and views, and answers queries about them.

    `scratch` is a local folder that is deleted with the engine.
    """

    scratch: Path
    is_local: bool

    @abstractmethod
    def table(self, name: str, query: Sql) -> None: ...

    @abstractmethod
    def view(self, name: str, query: Sql) -> None: ...

    @abstractmethod
    def drop_table(self, name: str) -> None: ...

    @abstractmethod
    def register(self, name: str, table: pa.Table) -> None: ...

    @abstractmethod
    def rows(self, query: Sql) -> list[tuple[Any, ...]]:
        """All rows of a query whose result is small."""

    @abstractmethod
    def types(self, query: Sql) -> dict[str, str]:
        """The name and DuckDB's type of each column of a query, without running it."""

    @abstractmethod
    def batches(self, query: Sql) -> Iterator[pa.RecordBatch]:
        """A sample's rows, brought to this process. Finish with them before running another query."""

    @abstractmethod
    def fold(
        self,
        query: exp.Select,
        work: Callable[[Iterator[pa.RecordBatch]], T],
        merge: Callable[[T, T], T],
        *,
        together: str | None = None,
    ) -> T:
        """Summarise rows where they are: `work` takes a share of them, perhaps none, and `merge` joins two summaries.

        Rows alike in the column `together` are in one share, which is in that column's order. They must have been
        stored in that order.
        """

    @abstractmethod
    def partition(
        self,
        names: Sequence[str],
        query: exp.Select,
        splitter: Splitter[T],
        merge: Callable[[T, T], T],
        beside: Sql | None,
    ) -> T:
        """Scan a query once: keep what is split from its rows in these partitions, and merge the summaries.

        The `splitter` gets all rows of the query `beside`, if there is one, wherever it runs.
        """

    @abstractmethod
    def fold_blocks(
        self, units: exp.Select, wanted: Wanted, work: Callable[[Block], T], merge: Callable[[T, T], T], start: T
    ) -> T:
        """Summarise each block and merge them in order. `units` has a `block`, and was stored in order of `seat`."""

    @abstractmethod
    def derive(self, name: str, units: exp.Select, wanted: Wanted, work: Callable[[Block], pa.Table]) -> None:
        """Make a table of what `work` gives for each block, as in `fold_blocks`. An empty block shows its types."""

    @abstractmethod
    def ranked(self, query: exp.Select, key: str, name: str, *, unique: bool = False) -> exp.Select:
        """The query with one more column, which numbers the different values of `key` in order, from 1.

        If they are `unique`, its rows come in that order.
        """

    @abstractmethod
    def values_at(self, query: Sql, places: Places) -> tuple[int, list[float]]:
        """How many values a query's one column has, and those at some places."""

    @abstractmethod
    def repeats(self, relation: str, column: str) -> int:
        """The number of rows, less the number of different values in a column of hashes."""

    def quantiles(self, query: Sql, shares: Sequence[float], *, between: bool = False) -> list[float]:
        """Exact quantiles of a query's one column, or [] if it has no values. `between` interpolates.

        Places are worked out in fractions, since engines round differently where one falls exactly on a value.
        """
        exact = [Fraction(share).limit_denominator(10**9) for share in shares]
        if not exact:
            return []
        if not between:
            return list(map(float, self.values_at(query, partial(_at_or_above, exact))[1]))
        count, ends = self.values_at(query, partial(_either_side, exact))
        parts = (float((count - 1) * share % 1) for share in exact)
        return [low + (high - low) * part for low, high, part in zip(ends[::2], ends[1::2], parts, strict=False)]

    def row(self, query: Sql) -> tuple[Any, ...]:
        return self.rows(query)[0]

    def value(self, query: Sql) -> Any:
        return self.row(query)[0]

    def measure(self, relation: str, measures: Mapping[str, Sql]) -> dict[str, Any]:
        """Named aggregates of one relation, from a single scan."""
        if not measures:
            return {}
        query = select({f"m{index}": measure for index, measure in enumerate(measures.values())})
        return dict(zip(measures, self.row(query.from_(relation, copy=False)), strict=True))


def _at_or_above(shares: list[Fraction], count: int) -> list[int]:
    return [max(math.ceil(count * share) - 1, 0) for share in shares if count]


def _either_side(shares: list[Fraction], count: int) -> list[int]:
    return [rounded((count - 1) * share) for share in shares for rounded in (math.floor, math.ceil) if count]
