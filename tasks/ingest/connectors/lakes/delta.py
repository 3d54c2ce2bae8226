"""Reads a Delta table with deltalake's own scan, which applies deletion vectors and column mapping."""

from pathlib import Path
from typing import Any

import pyarrow as pa
from sqlglot import exp

from liftsift.tasks.ingest.connectors.lakes.table_location import Place
from liftsift.tasks.ingest.connectors.parquet_extract import Extract, write
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.connectors.time_filter_pushdown import Gaps, clock_of, gaps_of

S3_NAMES = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
    "endpoint": "aws_endpoint_url",
    "region": "aws_region",
    "anonymous": "aws_skip_signature",
}


def read(place: Place, path: Path, sieve: PartitionFilter | None) -> Extract:
    from deltalake import DeltaTable

    options = place.properties(S3_NAMES)
    if options.get("aws_endpoint_url", "").startswith("http://"):
        options.setdefault("allow_http", "true")
    table = DeltaTable(place.address, storage_options=options or None)
    schema = pa.schema(table.schema().to_arrow())
    gaps = gaps_of(sieve, {field.name: clock_of(field.type) for field in schema})
    kept = _condition(gaps) if gaps else None
    batches = pa.RecordBatchReader.from_stream(table.scan(predicate=kept))
    write(path, schema.types, (batch.select(schema.names).columns for batch in batches))
    beyond = {side for side in gaps.sides if _goes_on(table, gaps, side)} if gaps else set()
    return Extract(path, schema.names, schema.names, beyond, f"{table.metadata().id} {table.version()} {kept}")


def _condition(gaps: Gaps, side: str | None = None) -> str:
    return gaps.sql(exp.to_identifier(gaps.column, quoted=True).sql(), side)


def _goes_on(table: Any, gaps: Gaps, side: str) -> bool:
    """Without opening a file that was passed over."""
    kept, there = (set(table.file_uris(file_pruning_predicate=_condition(gaps, each))) for each in (None, side))
    if not there or there - kept:
        return bool(there)
    return any(batch.num_rows for batch in table.scan(predicate=_condition(gaps, side)))
