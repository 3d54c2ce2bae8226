"""Detects Delta and Iceberg tables, and rejects a path to their raw files where those may hold deleted rows."""

import glob
import json
from contextlib import suppress
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any

from liftsift.errors import InputError
from liftsift.spec import Source
from liftsift.spec.sources.urls_and_secrets import Secrets, is_url
from liftsift.tasks.ingest.connectors.file_discovery import format_by_name, matching_paths
from liftsift.tasks.ingest.connectors.lakes.iceberg import METADATA, metadata_files, newest_metadata
from liftsift.tasks.ingest.connectors.lakes.table_location import TableLocation

LOG, FIRST_COMMIT = "_delta_log", f"{0:020}.json"


def detect_lake_format(source: Source, folder: Path) -> str | None:
    """Return a lake table's format, or None for any other source."""
    if not source.path:
        return "iceberg" if source.catalog else None
    if source.format in ("delta", "iceberg"):
        return source.format
    if source.format:
        return None
    location = TableLocation.of(source, folder, Secrets())
    if METADATA.search(location.address):
        return "iceberg"
    is_file = (
        format_by_name(Path(location.address))
        or glob.has_magic(location.address)
        or location.address.startswith("http")
    )
    if is_url(source.path) and is_file:
        return None
    # Whatever is wrong with the address, reading it as files will say.
    with suppress(Exception):
        return _kind_at(location.store(), location.address)
    return None


def refuse_lake_files(source: Source, folder: Path, label: str) -> None:
    """Raise InputError for a glob over a lake table's files, if those include deleted or rewritten rows."""
    secrets = Secrets()
    location = TableLocation.of(source, folder, secrets)
    may_be_parquet = (source.format or format_by_name(Path(location.address))) in ("parquet", None)
    if location.address.startswith("http") or not may_be_parquet:
        return
    if is_url(str(source.path)):
        fixed = takewhile(lambda part: not glob.has_magic(part) and "=" not in part, location.address.split("/")[:-1])
        roots = {(prefix := "/".join(fixed)), prefix.removesuffix("/data")}
    else:
        parents = {path.absolute().parent for path in matching_paths(str(source.path), folder)}
        roots = {str(root_folder) for parent in parents for root_folder in (parent, *parent.parents)}
    for root in sorted(roots):
        if kind := _changed_table_at(location, root):
            raise InputError(
                f"{label}: these are the {kind.title()} table's own files, and may hold rows that it has deleted, "
                "rewritten or never committed. Remove any `format`, and set `path` to the table's folder: "
                f"{secrets.redact(root)}"
            )


def _kind_at(store: Any, root: str) -> str | None:
    if store.isdir(f"{root}/{LOG}"):
        return "delta"
    return "iceberg" if metadata_files(store, root) else None


def _changed_table_at(location: TableLocation, root: str) -> str | None:
    """Return the format of a lake table at `root` whose files may hold rows that are not the table's, or else None.

    Errors are ignored, since credentials for some files need not allow listing the folders around them.
    """
    kind = None
    with suppress(Exception):
        store = location.store()
        kind = _kind_at(store, root)
        if kind and (_delta_only_grew if kind == "delta" else _iceberg_only_grew)(store, root):
            return None
    return kind


def _delta_only_grew(store: Any, root: str) -> bool:
    commits = [name for name in store.ls(f"{root}/{LOG}", detail=False) if name.endswith(".json")]
    is_whole = FIRST_COMMIT in (PurePosixPath(name).name for name in commits)
    actions = [json.loads(line) for name in commits for line in store.cat_file(name).splitlines() if line.strip()]
    added = sum(bool(action.get("add")) for action in actions)
    return is_whole and not any(action.get("remove") for action in actions) and _count_data_files(store, root) <= added


def _count_data_files(store: Any, root: str) -> int:
    """Count the Parquet files in a table's folder. A write that was aborted leaves some that no commit lists."""
    return sum(name.endswith(".parquet") and f"/{LOG}/" not in name for name in store.find(root))


def _iceberg_only_grew(store: Any, root: str) -> bool:
    metadata = json.loads(store.cat_file(newest_metadata(store, root)))
    snapshots = metadata["snapshots"]
    lineage = [None, *(snapshot["snapshot-id"] for snapshot in snapshots)]
    parents = [*(snapshot.get("parent-snapshot-id") for snapshot in snapshots), metadata["current-snapshot-id"]]
    is_whole = lineage == parents and metadata.get("last-sequence-number", 0) <= len(snapshots)
    are_listed = _count_data_files(store, root) <= int(snapshots[-1]["summary"]["total-data-files"])
    return is_whole and are_listed and all(snapshot["summary"]["operation"] == "append" for snapshot in snapshots)
