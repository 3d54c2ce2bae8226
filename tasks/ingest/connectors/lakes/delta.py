"""Reads a Delta table with deltalake's own scan, which applies deletion vectors and column mapping."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.cache import Cache
from liftsift.engine.arrow_columns import to_numpy
from liftsift.tasks.ingest.connectors.daily_partitions import (
    PARTITION,
    PartitionedTable,
    read_partitions,
    write_partitions,
)
from liftsift.tasks.ingest.connectors.lakes.table_location import TableLocation
from liftsift.tasks.ingest.connectors.parquet_extract import Extract, write
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.connectors.time_filter_pushdown import (
    Partition,
    SkippedRanges,
    clock_of,
    find_skipped_ranges,
    partitions_sql,
)

S3_NAMES = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
    "endpoint": "aws_endpoint_url",
    "region": "aws_region",
    "anonymous": "aws_skip_signature",
}


def read(location: TableLocation, path: Path, partition_filter: PartitionFilter | None, cache: Cache) -> Extract:
    from deltalake import DeltaTable

    options = location.properties(S3_NAMES)
    if options.get("aws_endpoint_url", "").startswith("http://"):
        options.setdefault("allow_http", "true")
    table = DeltaTable(location.address, storage_options=options or None)
    schema = pa.schema(table.schema().to_arrow())
    skipped = find_skipped_ranges(partition_filter, {field.name: clock_of(field.type) for field in schema})
    kept = _condition(skipped) if skipped else None
    if cache.folder:
        key = [
            "delta",
            location.address,
            options,
            table.metadata().id,
            table.schema().to_json(),
            skipped and skipped.column,
        ]
        # The log tells for free what has changed, so every run asks it, and gets exactly the version that it opened.
        cache = replace(cache, opened_at=time.time())
        days = _DeltaPartitions(key, table, schema, skipped.column if skipped else None)
        batches = read_partitions(cache, days, skipped.partitions if skipped else [Partition()], path.parent, None)
    else:
        batches = _scan(table, schema, kept)
    write(path, schema.types, (batch.columns for batch in batches))
    beyond = {side for side in skipped.sides if _has_rows_beyond(table, skipped, side)} if skipped else set()
    # A table that was restored from a backup can reach the same version with other files.
    files = sorted(PurePath(uri).name for uri in table.file_uris())
    return Extract(path, schema.names, schema.names, beyond, f"{table.metadata().id} {table.version()} {kept} {files}")


@dataclass
class _DeltaPartitions(PartitionedTable):
    """One version of a table. A partition is unchanged while the files that may hold its rows are the same."""

    key: object
    table: Any
    schema: pa.Schema
    time_column: str | None

    def checksums(self, partitions: list[Partition]) -> list[str]:
        # A deletion vector removes rows from a file without replacing it.
        version = self.table.version() if "deletionVectors" in (self.table.protocol().reader_features or ()) else None
        files = (self.table.file_uris(file_pruning_predicate=self._condition([one])) for one in partitions)
        return [sha256(repr([version, sorted(own)]).encode()).hexdigest() for own in files]

    def fetch(self, partitions: list[Partition], paths: list[Path]) -> list[str]:
        def label(batch: pa.RecordBatch) -> pa.RecordBatch:
            numbers = np.full(len(batch), len(partitions) - 1)
            if self.time_column:
                times, starts = batch[self.time_column], [one.low for one in partitions[1:] if not one.is_null]
                known = to_numpy(times.drop_null())
                edges = np.array(starts, "datetime64[D]" if known.dtype.kind == "M" else np.int64)
                numbers[to_numpy(times.is_valid())] = np.searchsorted(edges, known, "right")
            return pa.record_batch([numbers, *batch.columns], [PARTITION, *(f"f{n}" for n in range(batch.num_columns))])

        write_partitions(paths, map(label, _scan(self.table, self.schema, self._condition(partitions))))
        return self.checksums(partitions)

    def _condition(self, partitions: list[Partition]) -> str | None:
        return partitions_sql(_quoted(self.time_column), partitions) if self.time_column else None


def _scan(table: Any, schema: pa.Schema, condition: str | None) -> Iterator[pa.RecordBatch]:
    batches = pa.RecordBatchReader.from_stream(table.scan(predicate=condition))
    return (batch.select(schema.names).cast(schema) for batch in batches)


def _quoted(name: str) -> str:
    return exp.to_identifier(name, quoted=True).sql()


def _condition(skipped: SkippedRanges, side: str | None = None) -> str:
    return skipped.sql(_quoted(skipped.column), side)


def _has_rows_beyond(table: Any, skipped: SkippedRanges, side: str) -> bool:
    """Return whether the table has rows on one side of the time range, without opening a file that was skipped."""
    kept, on_side = (set(table.file_uris(file_pruning_predicate=_condition(skipped, part))) for part in (None, side))
    if not on_side or on_side - kept:
        return bool(on_side)
    return any(batch.num_rows for batch in table.scan(predicate=_condition(skipped, side)))
