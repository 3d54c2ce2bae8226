"""Reads from Redshift through psycopg. Redshift speaks PostgreSQL's protocol, but lacks the COPY that ADBC needs."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from liftsift.tasks.ingest.connectors.databases import postgres
from liftsift.tasks.ingest.connectors.databases.address import Url
from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field, Kind
from liftsift.tasks.ingest.connectors.databases.driver import Driver, transposed

PORT, SUPER = 5439, 4000
# A cluster of one node allows no more.
MAX_FETCH = 1000
SUPER_AS_TEXT = "CASE WHEN JSON_TYPEOF({0}) = 'string' THEN {0}::varchar(65535) ELSE JSON_SERIALIZE({0}) END"
CONVERSIONS: dict[int, tuple[Kind, str]] = postgres.CONVERSIONS | {SUPER: ("text", SUPER_AS_TEXT)}
# Redshift's own TEXT ends at 256 bytes.
AS_TEXT: tuple[Kind, str] = ("text", "{0}::varchar(65535)")


class Redshift(Driver):
    title, dialect, extra, packages = "Redshift", "redshift", "redshift", "'psycopg[binary]'"

    @contextmanager
    def connected(self, address: str) -> Iterator[None]:
        import psycopg

        url = Url.of(address)
        arguments = url.arguments("dbname", host=url.host, port=url.port or PORT, user=url.user, password=url.password)
        # Redshift calls its encoding by a name that psycopg does not know.
        with closing(psycopg.connect(**arguments, client_encoding="utf8", prepare_threshold=None)) as self._connection:
            self._connection.read_only = True
            self._connection.execute("SET extra_float_digits TO 2")
            yield

    def describe(self, query: str) -> list[Field]:
        columns = self._connection.execute(f"{query} LIMIT 0").description
        return [Field(column.name, *CONVERSIONS.get(column.type_code, AS_TEXT)) for column in columns]

    def batches(self, query: str) -> Iterator[Batch]:
        self._connection.execute(f"DECLARE liftsift CURSOR FOR {query}")
        while rows := self._connection.execute(f"FETCH FORWARD {MAX_FETCH} FROM liftsift").fetchall():
            yield transposed(rows)
        self._connection.execute("CLOSE liftsift")

    def hash_sql(self, values: list[tuple[str, Kind]]) -> str:
        texts = (f"({value}){'::int' if kind == 'boolean' else ''}::varchar(65535)" for value, kind in values)
        hashes = " || ".join(f"COALESCE(MD5({text}), '-')" for text in texts)
        return f"STRTOL(SUBSTRING(MD5({hashes}), 1, 15), 16)"

    def is_transient(self, error: Exception) -> bool:
        return type(error).__name__ not in ("DataError", "ProgrammingError") and postgres.is_transient(error)

    def cause(self, message: str) -> str:
        return postgres.cause(message)
