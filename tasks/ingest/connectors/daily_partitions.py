"""Reads a database or lakehouse table day by day through the cache, fetching only the days that are new or changed."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from liftsift.cache import Cache
from liftsift.engine.duckdb_engine import gather_batches
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.tasks.ingest.connectors.parquet_extract import GROUP_ROWS
from liftsift.tasks.ingest.connectors.time_filter_pushdown import Partition

PARTITION = "partition"
"""The column that gives each row's position among the partitions that were asked for."""


class PartitionedTable(ABC):
    """A table that can tell whether a range of its rows has changed, without sending them."""

    key: object
    """What identifies the table, the columns that are read and the time column."""

    @abstractmethod
    def checksums(self, partitions: list[Partition]) -> list[str]:
        """Return for each partition a text that changes whenever its rows do."""

    @abstractmethod
    def fetch(self, partitions: list[Partition], paths: list[Path]) -> list[str]:
        """Write each partition's rows to its file with `write_partitions`, and return the checksums of those rows."""


def read_partitions(
    cache: Cache, table: PartitionedTable, partitions: list[Partition], folder: Path, settled_after: timedelta | None
) -> Iterator[pa.RecordBatch]:
    """Bring the partitions up to date in `folder`, and return their rows.

    A partition's checksum is skipped if it was verified since the cache was opened, or after `settled_after` passed.
    """
    paths = {partition: folder / f"partition-{number}.parquet" for number, partition in enumerate(partitions)}
    with cache.locked(table.key):
        now, records = time.time(), {partition: cache.load_value([table.key, partition]) for partition in partitions}
        known = {partition: record["checksum"] for partition, record in records.items() if record}
        unchecked = [
            partition
            for partition in known
            if not (cache.opened_at <= (checked_at := records[partition]["checked_at"]) <= now)
            and not partition.is_settled(checked_at, settled_after)
        ]
        current = dict(zip(unchecked, table.checksums(unchecked) if unchecked else [], strict=True))
        to_fetch = [
            partition
            for partition in partitions
            if partition not in known
            or current.get(partition, known[partition]) != known[partition]
            or not cache.load_file([table.key, partition, known[partition]], paths[partition])
        ]
        fetched = table.fetch(to_fetch, [paths[partition] for partition in to_fetch]) if to_fetch else []
        for partition, checksum in zip(to_fetch, fetched, strict=True):
            cache.discard([table.key, partition, known.get(partition)])
            cache.save_file([table.key, partition, checksum], paths[partition])
            current[partition] = checksum
        for partition, checksum in current.items():
            cache.save_value([table.key, partition], {"checksum": checksum, "checked_at": now})
    return _read_and_delete(paths.values())


def write_partitions(paths: list[Path], batches: Iterable[pa.RecordBatch]) -> None:
    """Write each row to the Parquet file that its column `PARTITION` numbers. A file with no rows is left empty."""
    for path in paths:
        path.write_bytes(b"")
    with ExitStack() as stack:
        writers: dict[int, pq.ParquetWriter] = {}
        for rows in map(pa.Table.from_batches, gather_batches(batches, GROUP_ROWS)):
            order = np.argsort(numbers := rows[PARTITION].to_numpy(), kind="stable")
            numbers, rows = numbers[order], rows.drop_columns(PARTITION).take(order)
            for start, stop in zip(*find_runs(numbers), strict=True):
                if (number := int(numbers[start])) not in writers:
                    writers[number] = stack.enter_context(pq.ParquetWriter(paths[number], rows.schema))
                writers[number].write_table(rows[start:stop])


def _read_and_delete(paths: Iterable[Path]) -> Iterator[pa.RecordBatch]:
    for path in paths:
        if path.stat().st_size:
            with pq.ParquetFile(path) as file:
                yield from file.iter_batches()
        path.unlink()
