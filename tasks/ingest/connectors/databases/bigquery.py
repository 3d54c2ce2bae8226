"""Reads from BigQuery through Google's client. BigQuery has no read-only transactions."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field, Kind
from liftsift.tasks.ingest.connectors.databases.driver import Driver, Url

PASSING = (408, 429, 500, 502, 503, 504)
AS_TEXT, AS_JSON = "CAST({0} AS STRING)", "NULLIF(TO_JSON_STRING({0}), 'null')"
READINGS: dict[str, tuple[Kind, str]] = {
    **dict.fromkeys(("INTEGER", "INT64"), ("integer", "{0}")),
    **dict.fromkeys(("NUMERIC", "BIGNUMERIC"), ("numeral", AS_TEXT)),
    **dict.fromkeys(("FLOAT", "FLOAT64"), ("float", "{0}")),
    **dict.fromkeys(("BOOLEAN", "BOOL"), ("boolean", "{0}")),
    **dict.fromkeys(("STRING", "BYTES"), ("text", "{0}")),
    "DATE": ("date", "{0}"),
    "DATETIME": ("local time", "{0}"),
    "TIMESTAMP": ("instant", "{0}"),
    "TIME": ("text", AS_TEXT),
}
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
        """A dry run costs nothing."""
        columns = self._client.query(f"{query} LIMIT 0", job_config=self._config(dry_run=True)).schema
        return [
            Field(each.name, *READINGS.get("" if each.mode == "REPEATED" else each.field_type, ("text", AS_JSON)))
            for each in columns
        ]

    def batches(self, query: str) -> Iterator[Batch]:
        yield from (batch.columns for batch in self._client.query(query).result().to_arrow_iterable())

    def may_pass(self, error: Exception) -> bool:
        is_lost = isinstance(error, OSError) and not isinstance(error, FileNotFoundError | PermissionError)
        return (
            is_lost
            or getattr(error, "code", None) in PASSING
            or type(error).__name__ in ("RetryError", "TransportError")
        )
