"""Opens a source on Spark. Text files are read as text, and then typed by the same rules as on DuckDB."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any

from sqlglot import exp

from liftsift.engine import SparkEngine
from liftsift.engine.spark.parquet_files import spark_path
from liftsift.errors import InputError
from liftsift.spec import Source
from liftsift.spec.sources.urls_and_secrets import is_url
from liftsift.tasks.ingest.connectors.file_discovery import File, find_files, matching_paths
from liftsift.tasks.ingest.connectors.file_names import CODECS, COMPRESSED, FORMATS, format_by_name, partitions_of
from liftsift.tasks.ingest.connectors.partition_pruning import MARGIN, PartitionFilter
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.formats.parquet import footer_of
from liftsift.tasks.ingest.formats.readers import scan_files
from liftsift.tasks.ingest.raw_source import FILE, Scan
from liftsift.tasks.ingest.values.source_column import Column, column_of
from liftsift.timeline import EARLIEST, EPOCH, MICROSECOND

KINDS = ("parquet", "csv", "tsv", "jsonl")
UNSUPPORTED_SUFFIXES = (".zip", ".xz")
STEM = "r_file"
MISSING = {
    "delta": "Spark has no reader for Delta tables. It needs io.delta:delta-spark in `spark.jars.packages`, with "
    "Delta's `spark.sql.extensions` and `spark.sql.catalog.spark_catalog`.",
    "iceberg": "Spark has no reader for Iceberg tables. It needs Iceberg's Spark runtime in `spark.jars.packages`.",
    "catalog": "Spark has no catalog of that name. It needs `spark.sql.catalog.NAME` and its options, and the "
    "connector (Iceberg's runtime, Delta or a JDBC driver) in `spark.jars.packages`.",
}


def scan_on_spark(
    engine: SparkEngine, view: str, name: str, source: Source, folder: Path, partition_filter: PartitionFilter | None
) -> Scan:
    if source.path is None:
        label = f"catalog {source.catalog}, table {source.table}" if source.catalog else f"table {source.table}"
        parts = filter(None, [source.catalog, *str(source.table).split(".")])
        table = ".".join(exp.to_identifier(part, quoted=True).sql("spark") for part in parts)
        with _naming_settings(label, "catalog"), engine.explaining():
            frame = engine.session.table(table)
            return _scan_dataframe(engine, Scan(name, label, view, {}, origin=label), frame, partition_filter)
    pattern = engine.secrets.filled(source.path) if is_url(source.path) else None
    paths = [] if pattern else [path.absolute() for path in matching_paths(source.path, folder)]
    label = source.path if pattern else str(folder / Path(source.path).expanduser())
    kinds = {source.format or format_by_name(path) for path in paths or [Path(str(pattern))]}
    if (
        len(kinds) > 1
        or (kind := kinds.pop()) not in KINDS
        or any(path.suffix.lower() in UNSUPPORTED_SUFFIXES for path in paths)
    ):
        raise InputError(
            f"{label}: Spark reads files of one `format`: parquet, csv, tsv or jsonl. "
            "Set the source's `format`, or convert the files."
        )
    if kind == "parquet" and paths and not any(path.suffix.lower() in COMPRESSED for path in paths):
        files = find_files(source.path, folder, engine.scratch / view, partition_filter)
        if _have_one_layout(files):
            return replace(scan_files(engine, view, name, source, label, files, partition_filter), has_order=False)
    delimiter = source.delimiter or ("\t" if kind == "tsv" else ",")
    scan = Scan(name, label, view, {}, is_text=kind != "parquet", origin=source.path)
    scan = replace(scan, decimal=None if delimiter == "," else "doubtful")
    with engine.explaining():
        reader = engine.session.read.options(**_options(str(kind), delimiter, source.encoding))
        reader = reader.format({"tsv": "csv", "jsonl": "json"}.get(str(kind), kind))
        whole = pattern or str((folder / Path(source.path).expanduser()).absolute())
        escaped = [spark_path(str(path)) for path in paths]
        frame = reader.load(pattern or escaped)
        if base := _find_base_path(whole, frame):
            frame = reader.option("basePath", base).load(pattern or escaped)
        scan = _scan_dataframe(engine, scan, frame, partition_filter, frame.metadataColumn("_metadata")["file_path"])
    return replace(scan, headers={str(path): _header(path) for path in paths}) if kind == "parquet" else scan


def scan_lake_on_spark(
    engine: SparkEngine, scan: Scan, kind: str, address: str, partition_filter: PartitionFilter | None
) -> Scan:
    """Open a Delta or Iceberg table by its address, with the reader that the cluster has for that format."""
    with _naming_settings(scan.label, kind), engine.explaining():
        return _scan_dataframe(engine, scan, engine.session.read.format(kind).load(address), partition_filter)


@contextmanager
def _naming_settings(label: str, needed: str) -> Iterator[None]:
    """Say what to configure if Spark lacks a reader or a catalog."""
    try:
        yield
    except InputError as error:
        if not re.search("DATA_SOURCE_NOT_FOUND|CATALOG_NOT_FOUND|REQUIRES_SINGLE_PART_NAMESPACE", str(error)):
            raise
        raise InputError(f"{label}: {MISSING[needed]} Set these on the cluster, or under `spark.config`.") from None


def _have_one_layout(files: list[File]) -> bool:
    """Return whether these Parquet files have one schema, and the same key=value folders."""
    (schema, keys), *rest = ((footer_of(file.name, file.path).schema, list(file.partitions)) for file in files)
    return all(other.equals(schema) and other_keys == keys for other, other_keys in rest)


def _find_base_path(pattern: str, frame: Any) -> str | None:
    """Return the folder below which key=value folders give columns. None of them may replace a column of the files."""
    own, folders = set(map(str.lower, frame.columns)), pattern.split("/")[:-1]
    if not (keys := {key.lower() for file in frame.inputFiles() for key in partitions_of(PurePosixPath(file))}) - own:
        return None
    fixed = list(takewhile(lambda part: not glob.has_magic(part), folders))
    named = {part.split("=")[0].lower(): depth for depth, part in enumerate(fixed) if "=" in part}
    if keys & own - named.keys():
        return None
    start = max((depth + 1 for key, depth in named.items() if key in own), default=0)
    return "/".join([*fixed[:start], *takewhile(lambda part: "=" not in part, fixed[start:])])


def _stem_sql() -> str:
    """Return Spark SQL for a file's name without its suffixes, from its URL."""
    name = f"url_decode(replace(substring_index({STEM}, '/', -1), '+', '%2B'))"
    suffixes = "|".join(map(re.escape, (*FORMATS, *COMPRESSED, *CODECS)))
    return f"regexp_replace({name}, r'(?i)(?<=.)({suffixes})+$', '')"


def _options(kind: str, delimiter: str, encoding: str | None) -> dict[str, Any]:
    """Return Spark's reader options, under which a malformed row or a file with other columns stops the run."""
    if kind == "parquet":
        return {"mergeSchema": True}
    strict = {"mode": "FAILFAST", **({"encoding": encoding} if encoding else {})}
    if kind == "jsonl":
        return {**strict, "primitivesAsString": True}
    return {**strict, "header": True, "enforceSchema": False, "sep": delimiter, "escape": '"', "multiLine": True}


def _scan_dataframe(
    engine: SparkEngine, scan: Scan, frame: Any, partition_filter: PartitionFilter | None, url: Any = None
) -> Scan:
    def identify(read: list[str]) -> str:
        return f"rows:{engine.checksum(scan.view, read or ['file']):016x}"

    def with_file(narrower: Scan) -> Scan:
        return replace(narrower, columns={**narrower.columns, FILE: Column(STEM, "text")})

    raw = [f"r{index}" for index in range(len(frame.columns))]
    renamed = frame.toDF(*raw)
    if url is not None:
        renamed = frame.select("*", url).toDF(*raw, STEM).selectExpr(*raw, f"{_stem_sql()} AS {STEM}")
        scan = replace(scan, on_demand={FILE: with_file})
    if partition_filter and dict(frame.dtypes).get(partition_filter.column) in ("date", "timestamp", "timestamp_ntz"):
        time = frame.columns.index(partition_filter.column)
        renamed = renamed.where(_within(f"r{time}", frame.dtypes[time][1], partition_filter.span))
    engine.view(f"SELECT *, 0 AS file FROM {engine.adopt(renamed)}", scan.view)
    types = engine.types(f"SELECT * FROM {scan.view}").items()
    columns = {name: column_of(*kind) for name, kind in zip(frame.columns, types, strict=False)}
    return replace(
        scan, columns=columns, headers={scan.label: frame.columns}, has_order=False, is_slow=True, identify=identify
    )


def _within(column: str, kind: str, span: Span) -> str:
    """Return a condition by which Spark skips files and row groups. Rows with missing or implausible times are kept."""
    earliest, since, until, latest = (
        f"CAST('{EPOCH + at * MICROSECOND:%Y-%m-%d}' AS {kind})"
        for at in (
            span.earliest_plausible,
            EARLIEST if span.since is None else span.since - MARGIN,
            span.until + 2 * MARGIN,
            span.latest_plausible,
        )
    )
    return f"{column} BETWEEN {since} AND {until} OR {column} IS NULL OR {column} < {earliest} OR {column} > {latest}"


def _header(path: Path) -> list[str]:
    return list(footer_of(str(path), path).schema.to_arrow_schema().names)
