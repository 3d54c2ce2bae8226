"""A PostgreSQL query, streamed as Arrow into a Parquet file. It runs once, so all its rows are of one moment."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from sqlglot import exp

from liftsift.errors import InputError, TransientError
from liftsift.spec import Source
from liftsift.spec.addresses import Secrets
from liftsift.tasks.ingest.connectors.retrying import retrying

# The classes of SQLSTATE for a broken connection, a rolled-back transaction, a lack of resources and a shutdown.
PASSING = ("08", "40", "53", "57P")
REFUSED = re.compile(r"authentication failed|no password|pg_hba|does not exist|invalid|missing \"=\"|permission denied")


@dataclass(frozen=True)
class Fetched:
    """`names` are the query's columns, which the file numbers. `numerals` are numbers that had to come as text."""

    path: Path
    names: list[str]
    numerals: set[int]


def fetch(source: Source, label: str, path: Path) -> Fetched:
    try:
        from adbc_driver_postgresql import dbapi
    except ImportError:
        raise InputError(f"{label}: PostgreSQL needs a driver. Install liftsift with its `postgres` extra.") from None
    secrets = Secrets()
    address = secrets.filled(source.database)
    table = ".".join(exp.to_identifier(part, quoted=True).sql("postgres") for part in str(source.table).split("."))
    query = source.query.rstrip("; \n") if source.query else f"SELECT * FROM {table}"

    def transfer() -> Fetched:
        try:
            with dbapi.connect(address) as connection, connection.cursor() as cursor:
                return _copy(cursor, query, path)
        except (dbapi.Error, pa.ArrowException, OSError) as error:
            raise _explained(error, label, secrets) from None

    return retrying(transfer)


def _copy(cursor: Any, query: str, path: Path) -> Fetched:
    cursor.execute("SET TRANSACTION READ ONLY")
    cursor.execute(f"SELECT * FROM ({query}\n) AS source LIMIT 0")
    fields = cursor.fetch_arrow_table().schema
    # Types that Arrow lacks, such as uuid and numeric, would arrive as bytes.
    columns = [f"f{n}{'' if _is_native(field.type) else '::text'}" for n, field in enumerate(fields)]
    numbered = ", ".join(f"f{n}" for n in range(len(fields)))
    cursor.execute(f"SELECT {', '.join(columns)} FROM ({query}\n) AS source ({numbered})")
    batches = cursor.fetch_record_batch()
    with pq.ParquetWriter(path, batches.schema) as writer:
        for batch in batches:
            writer.write_batch(batch)
    # This fails if the connection was lost, even where the driver took that for the end of the rows.
    cursor.execute("SELECT 1")
    numerals = {n for n, field in enumerate(fields) if getattr(field.type, "type_name", "") == "numeric"}
    return Fetched(path, fields.names, numerals)


def _is_native(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_timestamp, pa.types.is_date)
    return any(test(kind) for test in tests)


def _explained(error: Exception, label: str, secrets: Secrets) -> Exception:
    text = secrets.scrubbed(str(error))
    state = getattr(error, "sqlstate", None) or ""
    stated = re.search(r"(?:ERROR|FATAL): +(.*)", text)
    cause = (stated[1] if stated else re.sub(r"^(\w+: )?(\[libpq\] )?", "", text).split("\n")[0])[:300].rstrip(". ")
    lasting = not state.startswith(PASSING) if state else bool(REFUSED.search(text) or "ERROR:" in text)
    if lasting:
        return InputError(f"{label}: PostgreSQL refuses it: {cause}.")
    return TransientError(f"{label}: the rows could not all be fetched: {cause}.")
