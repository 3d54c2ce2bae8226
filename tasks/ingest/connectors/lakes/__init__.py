"""Reads Delta and Iceberg tables through their own libraries, which know which files and rows are current."""

import re
from pathlib import Path

from liftsift.cache import Cache
from liftsift.errors import InputError, LiftsiftError, TransientError
from liftsift.formatting import escape_control_characters
from liftsift.spec import Source
from liftsift.spec.sources.urls_and_secrets import Secrets, is_url
from liftsift.tasks.ingest.connectors.lakes import delta, iceberg
from liftsift.tasks.ingest.connectors.lakes.table_location import TableLocation
from liftsift.tasks.ingest.connectors.parquet_extract import Extract
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.connectors.retrying import retrying

READERS = {"delta": delta.read, "iceberg": iceberg.read}
PACKAGES = {"delta": "deltalake", "iceberg": "'pyiceberg[pyarrow]'"}
TRANSIENT = re.compile(
    r"error sending request|timed? ?out|connection (re|ab|cl|br|er)|body error"
    r"|NETWORK_CONNECTION|slow.?down|\b50[0234] ",
    re.IGNORECASE,
)


def read_lake(
    kind: str,
    source: Source,
    folder: Path,
    label: str,
    path: Path,
    partition_filter: PartitionFilter | None,
    cache: Cache,
) -> Extract:
    for key in ("encoding", "delimiter", "header_line", *(() if source.catalog else ("table",))):
        if getattr(source, key):
            raise InputError(f"{label}: `{key}` does not apply to the `path` of a {kind.title()} table. Remove it.")
    secrets = Secrets()
    location = TableLocation.of(source, folder, secrets)
    if source.path and not is_url(source.path) and not Path(location.address).exists():
        raise InputError(
            f"{label}: there is no such table. "
            "Set `path` to the table's folder, relative to the spec and with no wildcard."
        )

    def transfer() -> Extract:
        try:
            return READERS[kind](location, path, partition_filter, cache)
        except LiftsiftError as error:
            raise type(error)(f"{label}: {secrets.redact(str(error))}") from None
        except Exception as error:
            raise _explained(kind, label, error, secrets) from None

    return retrying(transfer)


def _explained(kind: str, label: str, error: Exception, secrets: Secrets) -> LiftsiftError:
    if isinstance(error, ImportError):
        return InputError(
            f"{label}: {kind.title()} tables need a library. Install it with `pip install {PACKAGES[kind]}`, "
            f"or install liftsift with its `{kind}` extra."
        )
    text = re.sub(r"\x1b\[[\d;]*m|↳", "", secrets.redact(str(error)))
    cause = escape_control_characters(" ".join(text.split()))[:400].rstrip(". ") or type(error).__name__
    if TRANSIENT.search(text):
        return TransientError(f"{label}: the rows could not all be fetched: {cause}.")
    return InputError(f"{label}: the {kind.title()} table cannot be read: {cause}.")
