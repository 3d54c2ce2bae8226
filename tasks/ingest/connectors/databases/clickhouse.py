"""Reads from ClickHouse through its HTTP client."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager

from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.databases.address import Url
from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field, Kind
from liftsift.tasks.ingest.connectors.databases.driver import Driver

# A timeout, too many queries, a broken socket or network, and a cancelled query.
TRANSIENT = ("159", "202", "209", "210", "394")
SILENT_LIMITS = ("limit", "offset", "skip_unavailable_shards")
# Left alone, an enum would arrive as its number, a UUID as bytes, and on older servers a time as a count.
CONVERSIONS: dict[str, tuple[Kind, str]] = {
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
    may_end_early = True

    @contextmanager
    def connected(self, address: str) -> Iterator[None]:
        import clickhouse_connect

        url = Url.of(address)
        given = {"host": url.host, "port": url.port, "username": url.user, "password": url.password}
        arguments = url.arguments("database", **given, secure=url.scheme.endswith("+https"))
        with closing(clickhouse_connect.get_client(**{"query_retries": 0, **arguments})) as self._client:
            # An account that is read-only already may not set this.
            is_free = self._client.server_settings["readonly"].value == "0"
            # Otherwise an error would come in the middle of the rows, where the client loses its text.
            self._settings = {"wait_end_of_query": 1, **self._undo_silent_limits()} | (
                {"readonly": 2} if is_free else {}
            )
            yield

    def _undo_silent_limits(self) -> dict[str, object]:
        """Return the settings that keep the server from leaving out rows with no error, where the account's differ."""
        undone: dict[str, object] = {}
        for name, setting in self._client.server_settings.items():
            if "overflow_mode" in name and setting.value in ("break", "any"):
                wanted = "throw"
            elif name in SILENT_LIMITS and setting.value != "0":
                wanted = "0"
            else:
                continue
            if setting.readonly:
                raise InputError(
                    f"the account's setting {name} = {setting.value} may leave out rows with no error, "
                    f"and cannot be changed. Have it set to {wanted}."
                )
            undone[name] = wanted
        return undone

    def describe(self, query: str) -> list[Field]:
        columns = self._client.query_arrow(f"DESCRIBE ({query})", settings=dict(self._settings))
        names, kinds = (columns[key].cast("string").to_pylist() for key in ("name", "type"))
        return [Field(name, *_find_conversion(kind)) for name, kind in zip(names, kinds, strict=True)]

    def batches(self, query: str) -> Iterator[Batch]:
        with self._client.query_arrow_stream(query, settings=dict(self._settings)) as stream:
            yield from (batch.columns for batch in stream)

    def hash_sql(self, values: list[tuple[str, Kind]]) -> str:
        row = f"toString(tuple({', '.join(value for value, _ in values)}))"
        return f"toInt64(bitShiftRight(sipHash64({row}), 4))"

    def is_transient(self, error: Exception) -> bool:
        if code := re.search(r"[Cc]ode:? (\d+)[.,]", str(error)):
            return code[1] in TRANSIENT
        return not isinstance(error, TypeError) and not re.search(r"\b40[134]\b", str(error))

    def cause(self, message: str) -> str:
        return super().cause(message.rpartition("DB::Exception: ")[2])


def _find_conversion(kind: str) -> tuple[Kind, str]:
    while wrapped := WRAPPER.fullmatch(kind):
        kind = wrapped[1]
    return next(conversion for pattern, conversion in CONVERSIONS.items() if re.fullmatch(pattern, kind, re.DOTALL))
