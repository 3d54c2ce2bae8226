"""Opens a source of any kind (files, a URL, a database, a lakehouse table or a dataframe) as a view in the engine."""

from collections.abc import Collection
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from tempfile import mkdtemp

from sqlglot import exp

from liftsift.engine import Engine, SparkEngine
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec import Source
from liftsift.spec.sources.urls_and_secrets import is_url
from liftsift.tasks.ingest.connectors.databases import fetch
from liftsift.tasks.ingest.connectors.file_discovery import find_files, opened
from liftsift.tasks.ingest.connectors.lakes import read_lake
from liftsift.tasks.ingest.connectors.lakes.detect_table import detect_lake_format, refuse_lake_files
from liftsift.tasks.ingest.connectors.parquet_extract import Extract
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.connectors.remote_files import download
from liftsift.tasks.ingest.formats.arrow_chunks import of_table
from liftsift.tasks.ingest.formats.dataframes import as_arrow, digest
from liftsift.tasks.ingest.formats.parquet import scan_parquet
from liftsift.tasks.ingest.formats.readers import scan_files
from liftsift.tasks.ingest.formats.spark_readers import scan_lake_on_spark, scan_on_spark
from liftsift.tasks.ingest.raw_source import Scan, create_renamed_view


def open_source(
    engine: Engine,
    name: str,
    source: Source,
    folder: Path,
    frame: object = None,
    partition_filter: PartitionFilter | None = None,
    columns: Collection[str] | None = None,
) -> Scan:
    """Open the source called `name` as a view. A `frame` replaces its path, and a `partition_filter` skips files.

    With `columns`, those of other names may be left out. The source need not have them all.
    """
    view = engine.new_name("source")
    if frame is not None:
        return _scan_frame(engine, view, name, frame)
    if source.database:
        origin = f"{source.database}, {'a query' if source.query else f'table {source.table}'}"
        label = f"{origin} for {quote(name)}" if source.query else origin
        extract = fetch(source, label, _new_file(engine), partition_filter, columns, engine.cache)
        return _scan_extract(engine, view, name, label, origin, extract, partition_filter)
    label = _label(source, folder)
    if source.table and not source.path and isinstance(engine, SparkEngine):
        return scan_on_spark(engine, view, name, source, folder, partition_filter)
    if kind := detect_lake_format(source, folder):
        if isinstance(engine, SparkEngine):
            address = engine.secrets.filled(label) if is_url(label) else f"file://{Path(label).absolute()}"
            scan = Scan(name, label, view, {}, origin=source.path)
            return scan_lake_on_spark(engine, scan, kind, address, partition_filter)
        extract = read_lake(kind, source, folder, label, _new_file(engine), partition_filter, engine.cache)
        return _scan_extract(engine, view, name, label, source.path or label, extract, partition_filter)
    if source.path is None:
        raise InputError(f"The source {quote(name)} has no `path`. Give it one, or pass a table for it in `data`.")
    refuse_lake_files(source, folder, label)
    if isinstance(engine, SparkEngine):
        return scan_on_spark(engine, view, name, source, folder, partition_filter)
    path, scratch = str(source.path), engine.scratch / view
    files = (
        download(source, scratch, partition_filter, engine.cache)
        if is_url(path)
        else find_files(path, folder, scratch, partition_filter)
    )
    return scan_files(engine, view, name, source, label, files, partition_filter, columns)


def is_fetched(source: Source, folder: Path) -> bool:
    """Return whether opening a source copies its rows, so that it cannot be inspected quickly."""
    return bool(source.database or is_url(source.path or "") or detect_lake_format(source, folder))


def _label(source: Source, folder: Path) -> str:
    if source.path is None:
        return f"catalog {source.catalog}, table {source.table}"
    return source.path if is_url(source.path) else str(folder / Path(source.path).expanduser())


def _scan_frame(engine: Engine, view: str, source: str, frame: object) -> Scan:
    label = f"data[{quote(source)}]"
    table = as_arrow(frame, label)
    if not table.num_columns:
        raise InputError(f"{label}: the table has no columns.")
    numbered = table.rename_columns([f"f{index}" for index in range(table.num_columns)])
    columns = create_renamed_view(engine, view, exp.to_table(engine.register(numbered)), "0")
    named = dict(zip(table.column_names, columns.values(), strict=True))
    arrow_chunks = of_table(numbered, [column.sql for column in columns.values()])
    scan = Scan(source, label, view, named, headers={label: table.column_names}, arrow_chunks=arrow_chunks)
    own = numbered.rename_columns([column.sql for column in columns.values()])
    return replace(scan, has_order=engine.is_local, identify=lambda read: digest(own.select(read)))


def _new_file(engine: Engine) -> Path:
    """Return a new temporary path. A source may be opened twice, and the engine caches what it has read of a path."""
    return Path(mkdtemp(dir=engine.scratch)) / "rows.parquet"


def _scan_extract(
    engine: Engine,
    view: str,
    name: str,
    label: str,
    origin: str,
    extract: Extract,
    partition_filter: PartitionFilter | None,
) -> Scan:
    if partition_filter:
        partition_filter.beyond |= extract.beyond
    scan = scan_parquet(engine, view, name, label, [opened(label, extract.path, engine.scratch)])
    scan.notes.warn(*extract.warnings)
    scan.notes.earlier_version = extract.earlier_version
    named = {own: scan.columns[f"f{number}"] for number, own in enumerate(extract.names)}
    # The same values mean something else under other names or types.
    content = [extract.version or engine.checksum(view), extract.names, list(engine.types(f"FROM {view}").values())]
    identity = f"{'version' if extract.version else 'rows'}:{sha256(repr(content).encode()).hexdigest()}"
    headers = {label: extract.header}
    return replace(
        scan,
        columns=named,
        files=[],
        headers=headers,
        origin=origin,
        partition_filter=partition_filter,
        identify=lambda _: identity,
    )
