"""Opens a source on Spark. Text files are read as text, and then typed by the same rules as on DuckDB."""

import glob
import re
from dataclasses import replace
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any

from sqlglot import exp

from liftsift.engine import SparkEngine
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
UNREAD = (".zip", ".xz")
STEM = "r_file"


def scan_on_spark(
    engine: SparkEngine, view: str, name: str, source: Source, folder: Path, sieve: PartitionFilter | None
) -> Scan:
    if source.path is None:
        label = f"table {source.table}"
        table = ".".join(exp.to_identifier(part, quoted=True).sql("spark") for part in str(source.table).split("."))
        with engine.explaining():
            return _adopted(engine, Scan(name, label, view, {}, origin=label), engine.session.table(table), sieve)
    pattern = engine.secrets.filled(source.path) if is_url(source.path) else None
    paths = [] if pattern else [path.absolute() for path in matching_paths(source.path, folder)]
    label = source.path if pattern else str(folder / Path(source.path).expanduser())
    kinds = {source.format or format_by_name(path) for path in paths or [Path(str(pattern))]}
    if len(kinds) > 1 or (kind := kinds.pop()) not in KINDS or any(path.suffix.lower() in UNREAD for path in paths):
        raise InputError(
            f"{label}: Spark reads files of one `format`: parquet, csv, tsv or jsonl. "
            "Set the source's `format`, or convert the files."
        )
    if kind == "parquet" and paths and not any(path.suffix.lower() in COMPRESSED for path in paths):
        files = find_files(source.path, folder, engine.scratch / view, sieve)
        if _are_alike(files):
            return replace(scan_files(engine, view, name, source, label, files, sieve), has_order=False)
    delimiter = source.delimiter or ("\t" if kind == "tsv" else ",")
    scan = Scan(name, label, view, {}, is_text=kind != "parquet", origin=source.path)
    scan = replace(scan, decimal=None if delimiter == "," else "doubtful")
    with engine.explaining():
        reader = engine.session.read.options(**_options(str(kind), delimiter, source.encoding))
        reader = reader.format({"tsv": "csv", "jsonl": "json"}.get(str(kind), kind))
        whole = pattern or str((folder / Path(source.path).expanduser()).absolute())
        # Spark would take brackets and braces in a file's name for a pattern.
        escaped = ["file://" + "".join(f"\\{c}" if c in "[]{}*?\\" else c for c in str(path)) for path in paths]
        frame = reader.load(pattern or escaped)
        if base := _base(whole, frame):
            frame = reader.option("basePath", base).load(pattern or escaped)
        scan = _adopted(engine, scan, frame, sieve, _stem(frame))
    return replace(scan, headers={str(path): _header(path) for path in paths}) if kind == "parquet" else scan


def _are_alike(files: list[File]) -> bool:
    """Whether DuckDB can read each of these Parquet files by itself."""
    (schema, keys), *rest = ((footer_of(file.name, file.path).schema, list(file.partitions)) for file in files)
    return all(its.equals(schema) and own == keys for its, own in rest)


def _base(pattern: str, frame: Any) -> str | None:
    """The folder below which those named key=value give columns. None may stand in for a column of the files'."""
    own, folders = set(map(str.lower, frame.columns)), pattern.split("/")[:-1]
    if not (keys := {key.lower() for file in frame.inputFiles() for key in partitions_of(PurePosixPath(file))}) - own:
        return None
    fixed = list(takewhile(lambda part: not glob.has_magic(part), folders))
    named = {part.split("=")[0].lower(): depth for depth, part in enumerate(fixed) if "=" in part}
    if keys & own - named.keys():
        return None
    start = max((depth + 1 for key, depth in named.items() if key in own), default=0)
    return "/".join([*fixed[:start], *takewhile(lambda part: "=" not in part, fixed[start:])])


def _stem(frame: Any) -> Any:
    from pyspark.sql import functions

    name = functions.substring_index(frame.metadataColumn("_metadata")["file_path"], "/", -1)
    decoded = functions.url_decode(functions.regexp_replace(name, r"\+", "%2B"))
    suffixes = "|".join(map(re.escape, (*FORMATS, *COMPRESSED, *CODECS)))
    return functions.regexp_replace(decoded, f"(?i)(?<=.)({suffixes})+$", "")


def _options(kind: str, delimiter: str, encoding: str | None) -> dict[str, Any]:
    """A malformed row, or a file whose columns differ from the first's, must stop the run."""
    if kind == "parquet":
        return {"mergeSchema": True}
    strict = {"mode": "FAILFAST", **({"encoding": encoding} if encoding else {})}
    if kind == "jsonl":
        return {**strict, "primitivesAsString": True}
    return {**strict, "header": True, "enforceSchema": False, "sep": delimiter, "escape": '"', "multiLine": True}


def _adopted(engine: SparkEngine, scan: Scan, frame: Any, sieve: PartitionFilter | None, stem: Any = None) -> Scan:
    def identify(read: list[str]) -> str:
        """By XXH64, which is Spark's hash. It passes over a NULL, and has a sign."""
        hashed = f"xxhash64({', '.join(f'{each}, {each} IS NULL' for each in read or ['file'])})"
        with engine.explaining():
            (total,) = rows.selectExpr(f"sum(CAST(shiftrightunsigned({hashed}, 1) AS DECIMAL(38, 0)))").collect()[0]
        return f"rows:{int(total or 0) % 2**64:016x}"

    def with_file(narrower: Scan) -> Scan:
        return replace(narrower, columns={**narrower.columns, FILE: Column(STEM, "text")})

    raw = [f"r{index}" for index in range(len(frame.columns))]
    renamed = frame.toDF(*raw) if stem is None else frame.select("*", stem).toDF(*raw, STEM)
    scan = scan if stem is None else replace(scan, on_demand={FILE: with_file})
    if sieve and dict(frame.dtypes).get(sieve.column) in ("date", "timestamp", "timestamp_ntz"):
        time = frame.columns.index(sieve.column)
        renamed = renamed.where(_within(f"r{time}", frame.dtypes[time][1], sieve.span))
    engine.adopt(scan.view, rows := renamed.selectExpr("*", "0 AS file"))
    types = engine.types(f"SELECT * FROM {scan.view}").items()
    columns = {name: column_of(*kind) for name, kind in zip(frame.columns, types, strict=False)}
    return replace(
        scan, columns=columns, headers={scan.label: frame.columns}, has_order=False, is_slow=True, identify=identify
    )


def _within(column: str, kind: str, span: Span) -> str:
    """A condition by which Spark passes over files and row groups. Times that are missing or false are kept."""
    earliest, since, until, latest = (
        f"CAST('{EPOCH + at * MICROSECOND:%Y-%m-%d}' AS {kind})"
        for at in (
            span.ancient,
            EARLIEST if span.since is None else span.since - MARGIN,
            span.until + 2 * MARGIN,
            span.future,
        )
    )
    return f"{column} BETWEEN {since} AND {until} OR {column} IS NULL OR {column} < {earliest} OR {column} > {latest}"


def _header(path: Path) -> list[str]:
    return list(footer_of(str(path), path).schema.to_arrow_schema().names)
