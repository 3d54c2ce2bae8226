"""Infers from a file's path its format, its stem, its partition columns, and whether it holds data."""

from fnmatch import fnmatchcase
from pathlib import PurePath
from urllib.parse import unquote

FORMATS = {
    **dict.fromkeys((".csv", ".txt", ".dat"), "csv"),
    **dict.fromkeys((".tsv", ".tab"), "tsv"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "excel"),
    ".dta": "stata",
    **dict.fromkeys((".duckdb", ".ddb", ".db"), "duckdb"),
}
COMPRESSED = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz", ".zip")
# Spark names a Parquet file for the codec within it, as in part-0.snappy.parquet.
CODECS = (".snappy", ".lz4", ".br")
# Spark, Hadoop, macOS, Windows and Excel leave these beside the data.
MARKERS = ("_SUCCESS", "_metadata", "_common_metadata", "_committed_*", "_started_*", "*_$folder$", "*._COPYING_")
CLUTTER = ("~$*", "Thumbs.db", "desktop.ini")
WORKING_FOLDERS = ("_temporary", "_delta_log", "_spark_metadata", "_change_data", "__magic", "__MACOSX")
NO_PARTITION = ("__HIVE_DEFAULT_PARTITION__", "NULL")


def format_by_name(path: PurePath) -> str | None:
    return FORMATS.get(uncompressed(path).suffix.lower())


def uncompressed(path: PurePath) -> PurePath:
    while path.suffix.lower() in COMPRESSED:
        path = path.with_suffix("")
    return path


def stem_of(path: PurePath) -> str:
    while path.suffix.lower() in (*FORMATS, *COMPRESSED, *CODECS):
        path = path.with_suffix("")
    return path.name


def is_data(name: str, pattern: str = "") -> bool:
    """Return whether a path is neither hidden nor a program's own file. A `pattern` may ask for such a path by name."""
    asked = [part for part in PurePath(pattern).parts if part.startswith((".", "_", "~"))]
    parts = [
        part
        for part in PurePath(name).parts
        if not any(part == wildcard or fnmatchcase(part, wildcard) for wildcard in asked)
    ]
    is_marker = any(fnmatchcase(PurePath(name).name, wildcard) for wildcard in (*MARKERS, *CLUTTER))
    return not is_marker and not any(part.startswith(".") or part in WORKING_FOLDERS for part in parts)


def partitions_of(path: PurePath) -> dict[str, str | None]:
    """Return the values that a path's key=value folders state. Of two folders with one key, the inner one counts."""
    pairs = [part.split("=", 1) for part in path.parts[:-1] if "=" in part[1:]]
    return {unquote(key): None if value in NO_PARTITION else unquote(value) for key, value in pairs}
