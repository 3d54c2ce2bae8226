"""Reads from MySQL and MariaDB through PyMySQL."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import date

from liftsift.tasks.ingest.connectors.databases.address import Url
from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field, Kind
from liftsift.tasks.ingest.connectors.databases.driver import BATCH_ROWS, Driver, transposed

# Too many connections, a shutdown, a lock, a killed query or connection, and no connection or a lost one.
TRANSIENT = (1040, 1053, 1205, 1213, 1317, 1927, 2002, 2003, 2006, 2013)
CONVERSIONS: dict[str, tuple[Kind, str]] = {
    **dict.fromkeys(("TINY", "SHORT", "INT24", "LONG", "YEAR"), ("integer", "{0}")),
    # The driver does not say whether a BIGINT is unsigned.
    "LONGLONG": ("numeral", "{0}"),
    "BIT": ("numeral", "CAST({0} AS UNSIGNED)"),
    **dict.fromkeys(("DECIMAL", "NEWDECIMAL"), ("numeral", "CAST({0} AS CHAR)")),
    # These would be sent rounded to the digits that they are displayed with.
    "FLOAT": ("single", "{0} + 0e0"),
    "DOUBLE": ("float", "{0} + 0e0"),
    **dict.fromkeys(("DATE", "NEWDATE"), ("date", "{0}")),
    "DATETIME": ("local time", "{0}"),
    # It would be sent by the session's clock, on which an hour occurs twice each year.
    "TIMESTAMP": ("instant", "CAST(NULLIF(UNIX_TIMESTAMP({0}), 0) * 1000000 AS SIGNED)"),
    "JSON": ("text", "JSON_UNQUOTE({0})"),
    "TIME": ("text", "CAST({0} AS CHAR)"),
}


class MySql(Driver):
    title, dialect, extra, packages = "MySQL", "mysql", "mysql", "'pymysql[rsa]'"

    @contextmanager
    def connected(self, address: str) -> Iterator[None]:
        import pymysql
        from pymysql.constants import FIELD_TYPE
        from pymysql.converters import conversions, convert_date, convert_datetime

        self._conversions = {getattr(FIELD_TYPE, name): conversion for name, conversion in CONVERSIONS.items()}
        dates = {
            FIELD_TYPE.DATE: lambda text: _unless_zero(convert_date(text)),
            FIELD_TYPE.DATETIME: lambda text: _unless_zero(convert_datetime(text)),
        }
        url = Url.of(address)
        arguments = url.arguments(
            "database", host=url.host, port=url.port, user=url.user, password=url.password.encode()
        )
        with closing(pymysql.connect(**arguments, conv=conversions | dates)) as connection:
            self._cursor = connection.cursor(pymysql.cursors.SSCursor)
            # A server's own limit would end the rows early without a word.
            self._cursor.execute("SET SESSION sql_select_limit = 18446744073709551615")
            self._cursor.execute("START TRANSACTION READ ONLY")
            try:
                yield
            finally:
                _abandon(self._cursor)

    def describe(self, query: str) -> list[Field]:
        self._cursor.execute(f"{query} LIMIT 0")
        columns = self._cursor.description
        self._cursor.fetchall()
        return [Field(name, *self._conversions.get(kind, ("text", "{0}"))) for name, kind, *_ in columns]

    def batches(self, query: str) -> Iterator[Batch]:
        self._cursor.execute(query)
        while rows := self._cursor.fetchmany(BATCH_ROWS):
            yield transposed(rows)

    def hash_sql(self, values: list[tuple[str, Kind]]) -> str:
        hashes = ", ".join(f"COALESCE(MD5({value}), '-')" for value, _ in values)
        return f"CAST(CONV(SUBSTRING(MD5(CONCAT({hashes})), 1, 15), 16, 10) AS SIGNED)"

    def is_transient(self, error: Exception) -> bool:
        return isinstance(error, ConnectionError | TimeoutError) or next(iter(error.args), None) in TRANSIENT

    def cause(self, message: str) -> str:
        return re.sub(r"""^\(\d+, ["'](.*)["']\)$""", r"\1", message).replace("\\'", "'")


def _unless_zero(value: date | str) -> date | None:
    """Return a date, or None for 0000-00-00, which the driver leaves as text."""
    return value if isinstance(value, date) else None


def _abandon(cursor: object) -> None:
    """Mark a cursor as finished. Otherwise PyMySQL would try to read its remaining rows from the closed connection."""
    if result := getattr(cursor, "_result", None):
        result.unbuffered_active = False
