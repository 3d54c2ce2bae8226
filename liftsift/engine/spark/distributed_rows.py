"""Represents rows that are spread over Spark's executors, with the DuckDB query that is still to run on them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain
from typing import Any

import pyarrow as pa

from liftsift.engine.interface import T
from liftsift.engine.spark import executor_functions
from liftsift.engine.spark.arrow_batches import FILLER, PACKS, Batches
from liftsift.engine.spark.executor_functions import Inputs, Tables, evaluated
from liftsift.engine.spark.session import Origin, tuned
from liftsift.engine.spark.shuffle_and_persist import PARTITION_BITS, Cluster, Stored, in_python, in_runs, with_columns

# One executor takes rows of up to this size by itself. A text is taken to be of the second.
SMALL_BYTES, TEXT_BYTES = 200_000_000, 24


@dataclass(frozen=True)
class Shares:
    """`read` turns a partition of the `frame` into the inputs of the `query`, a chunk at a time. `empty` is like one.

    With no query, the rows are its one input. The inputs have so many `rows` and `shares`, if that is known. A frame
    `is_native` if it has Spark's own rows. One that `is_whole` has a single chunk.
    """

    cluster: Cluster
    frame: Any
    read: Callable[[Batches], Iterator[Inputs]]
    empty: Mapping[str, pa.Table]
    query: str | None = None
    rows: int | None = None
    shares: int | None = None
    is_native: bool = False
    origin: Origin = "packs"
    is_whole: bool = False

    @classmethod
    def of_rows(cls, cluster: Cluster, frame: Any, rows: int | None = None, origin: Origin = "sql") -> Shares:
        from pyspark.sql.pandas.types import to_arrow_schema

        empty = to_arrow_schema(frame.schema, timezone="UTC").empty_table()
        read = partial(_alone, executor_functions.of_rows)
        return cls(cluster, frame, read, {"chunk": empty}, rows=rows, is_native=True, origin=origin)

    @classmethod
    def of_packs(cls, cluster: Cluster, stored: Stored, wanted: Collection[str] | None = None) -> Shares:
        fields = [field for field in stored.schema if wanted is None or field.name in wanted]
        names, empty = [field.name for field in fields], pa.schema(fields or {FILLER: pa.null()}).empty_table()
        read = partial(_alone, partial(executor_functions.of_packs, names))
        return cls(
            cluster,
            with_columns(stored.frame, map(stored.schema.names.index, names)),
            read,
            {"chunk": empty},
            rows=stored.rows,
            shares=max(stored.shares, 1),
        )

    @property
    def sql(self) -> str:
        return f"({self.query})" if self.query else "chunk"

    @cached_property
    def example(self) -> pa.Table:
        """What comes of no rows."""
        return _answered(self.query, self.cluster.timezone, self.empty)

    @property
    def is_small(self) -> bool:
        return self.rows is not None and len(self.empty) == 1 and self._bytes(self.empty["chunk"]) <= SMALL_BYTES

    def then(self, query: str) -> Shares:
        """A query on `sql`, for each chunk."""
        return replace(self, query=query)

    def whole(self) -> Shares:
        """On one executor, in one chunk."""
        if self.is_whole:
            return self
        read = partial(_at_once, self.read, self.empty["chunk"], self.cluster.timezone)
        return replace(self, frame=self.frame.coalesce(1), read=read, shares=1, is_whole=True)

    def mapped(self, work: Callable[[Tables], Batches], schema: Any = PACKS) -> Any:
        tables = self._tables
        return in_python(self.frame, lambda batches: work(tables(batches)), schema)

    def mapped_beside(self, small: Shares, work: Callable[[pa.Table, Tables], Batches]) -> Any:
        """Each share's work gets all of a small table, which Spark broadcasts and joins to the share's first row."""
        marked = self.frame.selectExpr("*", f"monotonically_increasing_id() % {2**PARTITION_BITS} = 0 AS is_first")
        in_one = small.frame.selectExpr("collect_list(struct(*)) AS beside").hint("broadcast")
        joined = marked.join(in_one, marked["is_first"], "left").drop("is_first")
        return in_python(joined, partial(_beside, small._tables, small.example, self._tables, work))

    def as_rows(self) -> Any:
        """A frame of Spark's own."""
        from pyspark.sql.pandas.types import from_arrow_schema

        if self.is_native and not self.query:
            return self.frame
        schema = from_arrow_schema(executor_functions.for_spark(self.example).schema, prefer_timestamp_ntz=True)
        return self.mapped(executor_functions.to_rows, schema)

    def running(self) -> AbstractContextManager[None]:
        return tuned(self.cluster.session, self.origin)

    def stored(self) -> Stored:
        packs = self.mapped(executor_functions.to_packs)
        if self.is_whole and self.rows and (shares := self.cluster.shares_for(self.rows)) > 1:
            packs = in_runs(packs, "key", self.rows, shares)
        with self.running():
            return Stored.of(packs, self.example.schema)

    def fold(self, work: Callable[[Tables], T], merge: Callable[[T, T], T]) -> T:
        with self.running():
            found = self.cluster.folded(self.mapped(partial(executor_functions.summarised, work)), self.shares, merge)
        return reduce(merge, found) if found else work(iter([self.example]))

    def collected(self) -> pa.Table:
        found = self.fold(list, list.__add__)
        return pa.concat_tables(found or [self.example])

    def counted(self) -> Shares:
        """With a known number of `rows`."""
        return self if self.rows is not None else Shares.of_packs(self.cluster, self.stored())

    def joined(self, other: Shares, keys: tuple[str, str]) -> Shares:
        """Inputs `lefts` and `rights`, in which the rows that are alike in these columns meet."""
        other = other.counted()
        shares = max(self.cluster.shares_for(each.rows) for each in (self, other))
        buckets, empty = other._buckets(shares), {"lefts": self.example, "rights": other.example}
        packs = [other._scattered(keys[1], buckets, 0), self._scattered(keys[0], buckets, 1)]
        read = partial(executor_functions.paired, self.example.schema, other.example.schema)
        frame = self.cluster.shuffled(packs, buckets, shares)
        return Shares(self.cluster, frame, read, empty, shares=shares, origin=shuffled_from(self, other))

    def regrouped(self, key: str) -> Shares:
        """In chunks that each have all the rows with some values of a column."""
        own = self.counted()
        buckets = own._buckets(shares := self.cluster.shares_for(own.rows))
        frame = self.cluster.shuffled([own._scattered(key, buckets, 0)], buckets, shares)
        read = partial(_alone, partial(executor_functions.of_keys, own.example.column_names))
        return Shares(self.cluster, frame, read, {"chunk": own.example}, shares=shares, origin=shuffled_from(own))

    @property
    def _tables(self) -> Callable[[Batches], Tables]:
        return partial(_answers, self.read, self.query, self.cluster.timezone)

    def _bytes(self, like: pa.Table) -> int:
        widths = (
            kind.bit_width / 8 if pa.types.is_primitive(kind) and kind != pa.null() else TEXT_BYTES
            for kind in like.schema.types
        )
        return int((self.rows or 0) * sum(widths))

    def _buckets(self, shares: int) -> int:
        """So many that each is a chunk's size, and that the shares get equally many."""
        return shares * max(math.ceil(self._bytes(self.example) / executor_functions.CHUNK_BYTES / shares), 1)

    def _scattered(self, key: str, buckets: int, part: int) -> Any:
        keyed = self.then(f'SELECT *, (hash("{key}") % {buckets} + 1)::INTEGER AS bucket FROM {self.sql}')
        return keyed.mapped(partial(executor_functions.to_keys, "bucket", part))


def shuffled_from(*sources: Shares) -> Origin:
    return "packs" if all(each.origin == "packs" for each in sources) else "sql"


def _alone(read: Callable[[Batches], Tables], batches: Batches) -> Iterator[Inputs]:
    return ({"chunk": table} for table in read(batches))


def _at_once(
    read: Callable[[Batches], Iterator[Inputs]], empty: pa.Table, timezone: str, batches: Batches
) -> Iterator[Inputs]:
    yield {"chunk": pa.concat_tables([_answered(None, timezone, each) for each in read(batches)] or [empty])}


def _answered(query: str | None, timezone: str, inputs: Inputs) -> pa.Table:
    is_at_hand = not query and isinstance(inputs["chunk"], pa.Table)
    return inputs["chunk"] if is_at_hand else evaluated(query or "FROM chunk", timezone, inputs)


def _answers(read: Callable[[Batches], Iterator[Inputs]], query: str | None, timezone: str, batches: Batches) -> Tables:
    return (_answered(query, timezone, inputs) for inputs in read(batches))


def _beside(
    small: Callable[[Batches], Tables],
    empty: pa.Table,
    own: Callable[[Batches], Tables],
    work: Callable[[pa.Table, Tables], Batches],
    batches: Batches,
) -> Batches:
    if (first := next(batches, None)) is not None:
        sent = pa.RecordBatch.from_struct_array(first.column("beside")[0].values)
        rest = (batch.drop_columns("beside") for batch in chain([first], batches))
        yield from work(pa.concat_tables(list(small(iter([sent]))) or [empty]), own(rest))
