"""Reads from ClickHouse through its HTTP client."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager

from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field, Kind
from liftsift.tasks.ingest.connectors.databases.driver import Driver, Url

# A timeout, too many queries, a broken socket or network, and a cancelled query.
PASSING = ("159", "202", "209", "210", "394")
# Left alone, an enum would arrive as its number, a UUID as bytes, and on older servers a time as a count.
READINGS: dict[str, tuple[Kind, str]] = {
    r"U?Int(8|16|32)|Int64": ("integer", "{0}"),
    r"U?Int\d+|Decimal.*": ("numeral", "toString({0})"),
    r"B?Float(16|32)": ("single", "toFloat32({0})"),
    r"Float64": ("float", "{0}"),
    r"Bool": ("boolean", "{0}"),
    r"Date(32)?": ("date", "toDate32({0})"),
    r"DateTime.*": ("instant", "toDateTime64({0}, 6, 'UTC')"),
    r"(Array|Tuple|Map|Nested|JSON|Object).*": ("text", "toJSONString({0})"),
    r".*": ("text", "toString({0})"),
}
WRAPPER = re.compile(r"(?:Nullable\(|LowCardinality\(|SimpleAggregateFunction\(\w+, )(.*)\)", re.DOTALL)


class ClickHouse(Driver):
    title, dialect, extra, packages = "ClickHouse", "clickhouse", "clickhouse", "clickhouse-connect"

    @contextmanager
    def connected(self, address: str) -> Iterator[None]:
        import clickhouse_connect

        url = Url.of(address)
        given = {"host": url.host, "port": url.port, "username": url.user, "password": url.password}
        arguments = url.arguments("database", **given, secure=url.scheme.endswith("+https"))
        with closing(clickhouse_connect.get_client(**{"query_retries": 0, **arguments})) as self._client:
            # An account that is read-only already may not set this.
            is_free = self._client.server_settings["readonly"].value == "0"
            self._settings = {"readonly": 2} if is_free else {}
            yield

    def describe(self, query: str) -> list[Field]:
        columns = self._client.query_arrow(f"DESCRIBE ({query})", settings=dict(self._settings))
        names, kinds = (columns[key].cast("string").to_pylist() for key in ("name", "type"))
        return [Field(name, *_reading(kind)) for name, kind in zip(names, kinds, strict=True)]

    def batches(self, query: str) -> Iterator[Batch]:
        with self._client.query_arrow_stream(query, settings=dict(self._settings)) as stream:
            yield from (batch.columns for batch in stream)

    def may_pass(self, error: Exception) -> bool:
        if code := re.search(r"[Cc]ode:? (\d+)[.,]", str(error)):
            return code[1] in PASSING
        return not isinstance(error, TypeError) and not re.search(r"\b40[134]\b", str(error))

    def cause(self, message: str) -> str:
        return super().cause(message.rpartition("DB::Exception: ")[2])


def _reading(kind: str) -> tuple[Kind, str]:
    while wrapped := WRAPPER.fullmatch(kind):
        kind = wrapped[1]
    return next(reading for pattern, reading in READINGS.items() if re.fullmatch(pattern, kind, re.DOTALL))
