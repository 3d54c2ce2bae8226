"""Reads an Iceberg table through pyiceberg, from its folder, a metadata file or a catalog."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, date, datetime, time
from functools import partial, reduce
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from liftsift.cache import Cache
from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.lakes.table_location import TableLocation
from liftsift.tasks.ingest.connectors.parquet_extract import Extract, write
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.connectors.time_filter_pushdown import Bound, SkippedRanges, clock_of, find_skipped_ranges

METADATA = re.compile(r"\.metadata\.json$")
# Only a table with no catalog, whose files are named like v3.metadata.json, commits by writing the file.
UNCONFIRMED = (
    "was read at its newest metadata file, which may be from a commit that failed. Only the table's catalog knows. "
    "Name the `catalog`, or set `path` to the current metadata file"
)
S3_NAMES = {
    "key": "s3.access-key-id",
    "secret": "s3.secret-access-key",
    "token": "s3.session-token",
    "endpoint": "s3.endpoint",
    "region": "s3.region",
    "anonymous": "s3.anonymous",
}


def read(location: TableLocation, path: Path, partition_filter: PartitionFilter | None, cache: Cache) -> Extract:
    from pyiceberg.expressions import AlwaysTrue
    from pyiceberg.io.pyarrow import ArrowScan

    table = _table(location)
    schema = table.schema().as_arrow()
    # pyiceberg would take a dot for a step into a struct.
    skipped = find_skipped_ranges(
        partition_filter, {field.name: None if "." in field.name else clock_of(field.type) for field in schema}
    )
    tasks, beyond = _tasks(table, AlwaysTrue()), set()
    if skipped:
        kind, everything = schema.field(skipped.column).type, tasks
        tasks = _tasks(table, _condition(skipped, kind))
        left = everything.keys() - tasks.keys()
        beyond = {
            side for side in skipped.sides if left and left & _tasks(table, _condition(skipped, kind, side)).keys()
        }

    scan = ArrowScan(table.metadata, table.io, table.schema(), AlwaysTrue())

    def copy_live_rows(task: Any, copy: Path) -> None:
        write(copy, schema.types, (batch.columns for batch in scan.to_record_batches([task])))

    def batches() -> Iterator[list[pa.Array]]:
        """Yield the rows file by file, since pyiceberg would read ahead through all. A table's files never change."""
        for name, task in sorted(tasks.items()):
            files = sorted((file.file_path, file.file_size_in_bytes) for file in (task.file, *task.delete_files))
            key = [
                "iceberg",
                location.options,
                str(table.metadata.table_uuid),
                table.schema().model_dump_json(),
                name,
                files,
            ]
            with pq.ParquetFile(cache.file(key, path.with_name("file.parquet"), partial(copy_live_rows, task))) as copy:
                yield from (batch.columns for batch in copy.iter_batches())

    write(path, schema.types, batches())
    extract = Extract(path, schema.names, schema.names, beyond)
    is_named = location.catalog or METADATA.search(location.address)
    if is_named or PurePosixPath(table.metadata_location).name.startswith("v") or len(table.snapshots()) < 2:
        return extract
    return replace(extract, warnings=[UNCONFIRMED], earlier_version=_find_version_before_removal(table, location))


def _find_version_before_removal(table: Any, location: TableLocation) -> str | None:
    """Return the previous metadata file within the table's folder, if the last commit deleted or overwrote rows."""
    if not (log := table.metadata.metadata_log):
        return None
    name = PurePosixPath(log[-1].metadata_file).name
    if name not in metadata_files(location.store(), location.address):
        return None
    earlier = _table(replace(location, address=f"{location.address}/metadata/{name}"))
    new = (snapshot for snapshot in table.snapshots() if not earlier.snapshot_by_id(snapshot.snapshot_id))
    removes_rows = any(one.summary and one.summary.operation.value in ("delete", "overwrite") for one in new)
    return f"metadata/{name}" if removes_rows else None


def metadata_files(store: Any, root: str) -> dict[str, int]:
    """Return the file names in a table's metadata folder, with their versions."""
    paths = store.ls(f"{root}/metadata", detail=False) if store.isdir(f"{root}/metadata") else []
    names = [PurePosixPath(path).name for path in paths if METADATA.search(path)]
    return {name: int(match[1]) for name in names if (match := re.match(r"v?(\d+)[-.]", name))}


def newest_metadata(store: Any, root: str) -> str:
    """Return the latest metadata file.

    A hint may lag, and a commit that lost a race leaves a file with the winner's number.
    """
    if not (versions := metadata_files(store, root)):
        raise InputError("this is not the folder of an Iceberg table: it has no metadata/*.metadata.json.")
    if [*versions.values()].count(max(versions.values())) > 1:
        raise InputError(
            "two of the table's metadata files have the same version, so it is unclear which is current. "
            "Set `path` to the current metadata file, or name the table's `catalog`."
        )
    return f"{root}/metadata/{max(versions, key=versions.__getitem__)}"


def _table(location: TableLocation) -> Any:
    from pyiceberg.catalog import load_catalog
    from pyiceberg.table import StaticTable

    properties = location.properties(S3_NAMES)
    if location.catalog:
        # PyIceberg takes this one as a mapping.
        auth = {key: value for key, value in location.options.items() if key == "auth"}
        return load_catalog(location.catalog, **properties | auth).load_table(location.address)
    is_file = METADATA.search(location.address)
    return StaticTable.from_metadata(
        location.address if is_file else newest_metadata(location.store(), location.address), properties
    )


def _tasks(table: Any, condition: Any) -> dict[str, Any]:
    return {task.file.file_path: task for task in table.scan(row_filter=condition).plan_files()}


def _condition(skipped: SkippedRanges, kind: pa.DataType, side: str | None = None) -> Any:
    from pyiceberg import expressions as e

    def test(compare: Any, bound: Bound | None) -> Any:
        if isinstance(bound, date) and pa.types.is_timestamp(kind):
            bound = datetime.combine(bound, time(), UTC if kind.tz else None)
        if bound is None:
            return e.AlwaysTrue()
        return compare(skipped.column, bound if isinstance(bound, int) else bound.isoformat())

    ranges = skipped.on(side) if side else skipped.rest
    tests = (e.And(test(e.GreaterThanOrEqual, low), test(e.LessThan, high)) for low, high in ranges)
    return reduce(e.Or, tests, e.AlwaysFalse() if side else e.IsNull(skipped.column))
