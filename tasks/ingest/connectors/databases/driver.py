"""The interface that each database driver implements, and the time limits and row counts that all of them share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from datetime import timedelta
from typing import Any

from liftsift.errors import TransientError
from liftsift.spec import Source
from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field, Kind, to_arrow
from liftsift.tasks.ingest.connectors.databases.table_or_query import identifier
from liftsift.tasks.ingest.connectors.databases.time_limits import DriverThread
from liftsift.tasks.ingest.events.needed_time_range import Span

BATCH_ROWS = 10_000
CONNECT_TIMEOUT, READ_TIMEOUT = timedelta(minutes=2), timedelta(hours=1)


class Driver(ABC):
    """One connection to a database. `dialect` is SQLGlot's name for it, and its `extra` installs the `packages`."""

    title: str
    dialect: str
    extra: str
    packages: str
    may_end_early = False
    """Whether a setting of the server can cut a result short with no error."""

    @contextmanager
    def open(self, address: str, source: Source) -> Iterator[None]:
        """Connect, for the methods that follow. Each waits for the database only as long as the source allows."""
        self._thread, self._read_timeout = DriverThread(), source.read_timeout or READ_TIMEOUT
        stack, limit = ExitStack(), source.connect_timeout or CONNECT_TIMEOUT
        try:
            self._thread.call(lambda: stack.enter_context(self.connected(address)), limit, "connect_timeout")
            yield
        finally:
            self._thread.finish(stack.close, limit)

    def read_fields(self, query: str) -> list[Field]:
        return self._thread.call(lambda: self.describe(query), self._read_timeout, "read_timeout")

    def read_batches(self, query: str) -> Iterator[Batch]:
        batches = self.batches(query)
        while (batch := self._thread.call(lambda: next(batches, None), self._read_timeout, "read_timeout")) is not None:
            yield batch

    def read_all(self, query: str) -> Iterator[Batch]:
        """Yield a query's rows. Where a server could end them early, raise an error if it counts more than arrive."""
        expected, arrived = self._count(query) if self.may_end_early else 0, 0
        for batch in self.read_batches(query):
            arrived += len(batch[0])
            yield batch
        # Rows may have been deleted since the first count.
        if arrived < expected and arrived < (expected := self._count(query)):
            raise TransientError(
                f"only {arrived:,} of {expected:,} rows arrived. Lift any limit on the account's results."
            )

    def _count(self, query: str) -> int:
        batches = self.read_batches(f"SELECT COUNT(*) AS liftsift_rows FROM ({query}) AS counted")
        return sum(int(count) for batch in batches for count in to_arrow(batch[0], "numeral").to_pylist())

    def has_rows(self, query: str) -> bool:
        return sum(len(batch[0]) for batch in self.read_batches(query)) > 0

    def shard_condition(self, table: str | None, span: Span | None) -> str:
        """Return SQL that skips the parts of a table that are outside a span, if its time column cannot."""
        return "1 = 1"

    @abstractmethod
    def connected(self, address: str) -> AbstractContextManager[None]:
        """Open a connection for the length of a block, read-only where the database allows that."""

    @abstractmethod
    def describe(self, query: str) -> list[Field]:
        """Return a query's columns, without reading its rows."""

    @abstractmethod
    def batches(self, query: str) -> Iterator[Batch]:
        """Yield a query's rows in batches, and raise an error if they end early."""

    @abstractmethod
    def is_transient(self, error: Exception) -> bool:
        """Return whether an error may be transient, so that the query is worth retrying."""

    @abstractmethod
    def hash_sql(self, values: list[tuple[str, Kind]]) -> str:
        """Return SQL for a hash of some values, from 0 to 2**60, that tells apart any that would be fetched apart."""

    def column(self, name: str) -> str:
        return f"source.{identifier(name, self.dialect)}"

    def select_list(self, fields: list[Field]) -> list[str]:
        return [f"{self._read(field)} AS liftsift_{index}" for index, field in enumerate(fields)]

    def row_hash(self, fields: list[Field]) -> str:
        return self.hash_sql([(self._read(field), field.kind) for field in fields])

    def _read(self, field: Field) -> str:
        return field.conversion.format(self.column(field.name))

    def cause(self, message: str) -> str:
        return " ".join(message.split())


def transposed(rows: Any) -> Batch:
    return list(zip(*rows, strict=True))
