"""Reads from PostgreSQL through ADBC."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field, Kind
from liftsift.tasks.ingest.connectors.databases.driver import Driver

# The classes of SQLSTATE for a broken connection, a rolled-back transaction, a lack of resources and a shutdown.
TRANSIENT = ("08", "40", "53", "57P")
REFUSED = re.compile(
    r"authentication failed|no password|pg_hba|does not exist|invalid|missing \"=\"|permission denied|ERROR:"
)
# These times compare as the infinities do, and the checks count them as impossible.
FINITE = "CASE {0} WHEN 'infinity' THEN '2199-12-30' WHEN '-infinity' THEN '1900-01-03' ELSE {0} END"
# By the type's number in the catalog.
CONVERSIONS: dict[int, tuple[Kind, str]] = {
    16: ("boolean", "{0}"),
    **dict.fromkeys((20, 21, 23), ("integer", "{0}")),
    # A JSON string loses its quotes.
    **dict.fromkeys((114, 3802), ("text", "({0} #>> '{{}}')")),
    700: ("single", "{0}"),
    701: ("float", "{0}"),
    790: ("numeral", "{0}::numeric::varchar"),
    1700: ("numeral", "{0}::varchar"),
    1082: ("date", FINITE),
    1114: ("local time", FINITE),
    1184: ("instant", FINITE),
}
RECORDS = """SELECT own.oid::int8 FROM pg_type AS own LEFT JOIN pg_type AS item ON item.oid = own.typelem
             WHERE own.oid IN ({}) AND ('C' IN (own.typcategory, item.typcategory)
                                        OR own.typname IN ('hstore', 'record', '_record', '_json', '_jsonb'))"""


class Postgres(Driver):
    title, dialect, extra, packages = "PostgreSQL", "postgres", "postgres", "adbc-driver-postgresql"

    @contextmanager
    def connected(self, address: str) -> Iterator[None]:
        from adbc_driver_postgresql import dbapi

        with dbapi.connect(for_libpq(address)) as connection, connection.cursor() as self._cursor:
            # All statements see one snapshot, and floats are hashed with all their digits.
            self._cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
            self._cursor.execute("SET LOCAL extra_float_digits TO 3")
            yield

    def describe(self, query: str) -> list[Field]:
        """Return a query's columns.

        The driver's own types would not tell money from cents, and COALESCE sees through a domain.
        """
        names = self._table(f"{query} LIMIT 0").column_names
        if not (numbered := [f"f{number}" for number in range(len(names))]):
            return []
        asked = ", ".join(f"pg_typeof(COALESCE({name}, NULL))::oid::int8" for name in numbered)
        none = f"({query} LIMIT 0) AS none ({', '.join(numbered)})"
        types = [
            column[0].as_py()
            for column in self._table(f"SELECT {asked} FROM (SELECT 1) AS one LEFT JOIN {none} ON true")
        ]
        records = self._table(RECORDS.format(", ".join(map(str, types))))[0].to_pylist()
        return [
            Field(name, *CONVERSIONS.get(kind, ("text", "to_json({0})::text" if kind in records else "{0}::text")))
            for name, kind in zip(names, types, strict=True)
        ]

    def batches(self, query: str) -> Iterator[Batch]:
        self._cursor.execute(query)
        yield from (batch.columns for batch in self._cursor.fetch_record_batch())
        # This fails if the connection was lost, even where the driver took that for the end of the rows.
        self._table("SELECT 1")

    def hash_sql(self, values: list[tuple[str, Kind]]) -> str:
        row = f"ROW({', '.join(value for value, _ in values)})::text"
        return f"('x' || substr(md5({row}), 1, 15))::bit(60)::bigint"

    def is_transient(self, error: Exception) -> bool:
        return is_transient(error)

    def cause(self, message: str) -> str:
        return cause(message)

    def _table(self, query: str) -> Any:
        self._cursor.execute(query)
        return self._cursor.fetch_arrow_table()


def for_libpq(address: str) -> str:
    return re.sub(r"^[\w+]+://", "postgresql://", address)


def is_transient(error: Exception) -> bool:
    state = getattr(error, "sqlstate", None)
    return str(state).startswith(TRANSIENT) if state else not REFUSED.search(str(error))


def cause(message: str) -> str:
    stated = re.search(r"(?:ERROR|FATAL): +(.*)", message)
    return stated[1] if stated else re.sub(r"^(\w+: )?(\[libpq\] )?", "", message).split("\n")[0]
