"""Reads from Snowflake through its Python connector. Snowflake has no read-only transactions."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from liftsift.tasks.ingest.connectors.databases.address import Url
from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field, Kind
from liftsift.tasks.ingest.connectors.databases.driver import Driver

PERMANENT_ERRORS = (
    "DatabaseError",
    "ProgrammingError",
    "ForbiddenError",
    "TypeError",
    "ValueError",
    "FileNotFoundError",
)
AS_TEXT, AS_MICROSECONDS = "CAST({0} AS VARCHAR)", "DATE_PART(EPOCH_MICROSECOND, {0})"
CONVERSIONS: dict[str, tuple[Kind, str]] = {
    # The connector would make floats of these.
    "FIXED": ("numeral", AS_TEXT),
    "REAL": ("float", "{0}"),
    "BOOLEAN": ("boolean", "{0}"),
    "DATE": ("date", "{0}"),
    **dict.fromkeys(("TIMESTAMP", "TIMESTAMP_NTZ"), ("local time", AS_MICROSECONDS)),
    **dict.fromkeys(("TIMESTAMP_LTZ", "TIMESTAMP_TZ"), ("instant", AS_MICROSECONDS)),
    **dict.fromkeys(("OBJECT", "ARRAY", "MAP"), ("text", "TO_JSON(CAST({0} AS VARIANT))")),
    **dict.fromkeys(("TEXT", "BINARY"), ("text", "{0}")),
    **dict.fromkeys(("GEOGRAPHY", "GEOMETRY"), ("text", "ST_ASWKT({0})")),
}


class Snowflake(Driver):
    title, dialect, extra, packages = "Snowflake", "snowflake", "snowflake", "'snowflake-connector-python<5'"
    may_end_early = True

    @contextmanager
    def connected(self, address: str) -> Iterator[None]:
        from snowflake import connector

        url = Url.of(address)
        account = url.host.removesuffix(".snowflakecomputing.com")
        arguments = url.arguments("database", "schema", account=account, user=url.user, password=url.password)
        # The connector would otherwise ask each cloud's metadata service where it is running.
        defaults = {"platform_detection_timeout_seconds": 0.0, "session_parameters": {"ROWS_PER_RESULTSET": 0}}
        with closing(connector.connect(**defaults | arguments)) as connection:
            self._cursor, self._types = connection.cursor(), connector.constants.FIELD_ID_TO_NAME
            yield

    def describe(self, query: str) -> list[Field]:
        columns = self._cursor.execute(f"{query} LIMIT 0").description
        return [
            Field(column.name, *CONVERSIONS.get(self._types[column.type_code], ("text", AS_TEXT))) for column in columns
        ]

    def batches(self, query: str) -> Iterator[Batch]:
        tables = self._cursor.execute(query).fetch_arrow_batches()
        yield from (table.columns for table in tables)

    def hash_sql(self, values: list[tuple[str, Kind]]) -> str:
        return f"ABS(MOD(HASH({', '.join(value for value, _ in values)}), {2**60}))"

    def is_transient(self, error: Exception) -> bool:
        return type(error).__name__ not in PERMANENT_ERRORS
