"""Reads from BigQuery through Google's client. BigQuery has no read-only transactions."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from liftsift.errors import InputError, TransientError
from liftsift.tasks.ingest.connectors.databases.address import Url
from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field, Kind
from liftsift.tasks.ingest.connectors.databases.driver import Driver
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.timeline import DAY

TRANSIENT = (408, 429, 500, 502, 503, 504)
AS_TEXT, AS_JSON = "CAST({0} AS STRING)", "NULLIF(TO_JSON_STRING({0}), 'null')"
CONVERSIONS: dict[str, tuple[Kind, str]] = {
    **dict.fromkeys(("INTEGER", "INT64"), ("integer", "{0}")),
    **dict.fromkeys(("NUMERIC", "BIGNUMERIC"), ("numeral", AS_TEXT)),
    **dict.fromkeys(("FLOAT", "FLOAT64"), ("float", "{0}")),
    **dict.fromkeys(("BOOLEAN", "BOOL"), ("boolean", "{0}")),
    **dict.fromkeys(("STRING", "BYTES"), ("text", "{0}")),
    "DATE": ("date", "{0}"),
    "DATETIME": ("local time", "{0}"),
    "TIMESTAMP": ("instant", "{0}"),
    "TIME": ("text", AS_TEXT),
    "JSON": ("text", f"COALESCE(JSON_VALUE({{0}}), {AS_JSON})"),
}
# A daily table may hold rows of nearby days, and those beyond the span show that the log goes on.
SHARD_MARGIN, LAST_DAY = 7 * DAY, 100_000
OPTIONS = ("location", "credentials_path", "maximum_bytes_billed")


class BigQuery(Driver):
    title, dialect, extra, packages = "BigQuery", "bigquery", "bigquery", "google-cloud-bigquery"

    @contextmanager
    def connected(self, address: str) -> Iterator[None]:
        from google.cloud import bigquery

        url, self._config = Url.of(address), bigquery.QueryJobConfig
        if url.options.keys() - OPTIONS:
            raise InputError(
                f"the address has an unknown option. The options of a BigQuery address are {', '.join(OPTIONS)}."
            )
        job = self._config()
        if url.path:
            job.default_dataset = ".".join([url.host, *url.path][-2:])
        if most := url.options.get("maximum_bytes_billed"):
            job.maximum_bytes_billed = int(most)
        given = {"project": url.host or None, "location": url.options.get("location"), "default_query_job_config": job}
        key = url.options.get("credentials_path")
        client = bigquery.Client.from_service_account_json(key, **given) if key else bigquery.Client(**given)
        with closing(client) as self._client:
            yield

    def describe(self, query: str) -> list[Field]:
        """Return a query's columns from a dry run, which costs nothing."""
        columns = self._client.query(f"{query} LIMIT 0", job_config=self._config(dry_run=True)).schema
        return [
            Field(
                column.name, *CONVERSIONS.get("" if column.mode == "REPEATED" else column.field_type, ("text", AS_JSON))
            )
            for column in columns
        ]

    def batches(self, query: str) -> Iterator[Batch]:
        rows, arrived = self._client.query(query).result(), 0
        for batch in rows.to_arrow_iterable():
            arrived += batch.num_rows
            yield batch.columns
        if arrived < (rows.total_rows or 0):
            raise TransientError(f"only {arrived:,} of {rows.total_rows:,} rows arrived.")

    def shard_condition(self, table: str | None, span: Span | None) -> str:
        """Keep a wildcard table's daily tables around a span, and any that are named by no day, but no intraday one."""
        if not (table and table.endswith("*")):
            return super().shard_condition(table, span)
        first = _format_day(span.since - SHARD_MARGIN) if span and span.since is not None else "0"
        last = _format_day(span.until + SHARD_MARGIN) if span else "99999999"
        is_daily, is_any_day = (
            f"REGEXP_CONTAINS(_TABLE_SUFFIX, r'^{prefix}[0-9]{{8}}$')" for prefix in ("", "(intraday_)?")
        )
        return f"(NOT {is_any_day} OR {is_daily} AND _TABLE_SUFFIX BETWEEN '{first}' AND '{last}')"

    def hash_sql(self, values: list[tuple[str, Kind]]) -> str:
        members = ", ".join(f"{value} AS f{index}" for index, (value, _) in enumerate(values))
        return f"ABS(MOD(FARM_FINGERPRINT(TO_JSON_STRING(STRUCT({members}))), {2**60}))"

    def is_transient(self, error: Exception) -> bool:
        is_lost = isinstance(error, OSError) and not isinstance(error, FileNotFoundError | PermissionError)
        return (
            is_lost
            or getattr(error, "code", None) in TRANSIENT
            or type(error).__name__ in ("RetryError", "TransportError")
        )


def _format_day(microseconds: int) -> str:
    return str(np.datetime64(min(max(microseconds // DAY, 0), LAST_DAY), "D")).replace("-", "")
