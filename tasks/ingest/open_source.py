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
from liftsift.tasks.ingest.connectors.file_discovery import find_files, fingerprint, opened
from liftsift.tasks.ingest.connectors.lakes import read_lake
from liftsift.tasks.ingest.connectors.lakes.detect_table import lake_of, refuse_parts
from liftsift.tasks.ingest.connectors.parquet_extract import Extract
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.connectors.remote_files import download
from liftsift.tasks.ingest.formats.arrow_chunks import of_table
from liftsift.tasks.ingest.formats.dataframes import as_arrow, digest
from liftsift.tasks.ingest.formats.parquet import scan_parquet
from liftsift.tasks.ingest.formats.readers import scan_files
from liftsift.tasks.ingest.formats.spark_readers import scan_on_spark
from liftsift.tasks.ingest.raw_source import Scan, renamed


def open_source(
    engine: Engine,
    view: str,
    name: str,
    source: Source,
    folder: Path,
    frame: object = None,
    sieve: PartitionFilter | None = None,
    columns: Collection[str] | None = None,
) -> Scan:
    """Open the source called `name` as `view`. A `frame` takes the place of its path, and a `sieve` narrows that.

    With `columns`, those of other names may be left out. The source need not have them all.
    """
    if frame is not None:
        return _scan_frame(engine, view, name, frame)
    if source.database:
        origin = f"{source.database}, {'a query' if source.query else f'table {source.table}'}"
        label = f"{origin} for {quote(name)}" if source.query else origin
        extract = fetch(source, label, _new_file(engine), sieve, columns)
        return _scan_extract(engine, view, name, label, origin, extract, sieve)
    label = _label(source, folder)
    if kind := lake_of(source, folder):
        if isinstance(engine, SparkEngine):
            raise InputError(
                f"{label}: Spark reads {kind.title()} tables only from its own catalog. "
                "Set `table` to the table's name in that catalog."
            )
        extract = read_lake(kind, source, folder, label, _new_file(engine), sieve)
        return _scan_extract(engine, view, name, label, source.path or label, extract, sieve)
    if source.path is None and not (source.table and isinstance(engine, SparkEngine)):
        raise InputError(f"The source {quote(name)} has no `path`. Give it one, or pass a table for it in `data`.")
    if source.path:
        refuse_parts(source, folder, label)
    if isinstance(engine, SparkEngine):
        return scan_on_spark(engine, view, name, source, folder, sieve)
    path, scratch = str(source.path), engine.scratch / view
    files = download(source, scratch, sieve) if is_url(path) else find_files(path, folder, scratch, sieve)
    return scan_files(engine, view, name, source, label, files, sieve, columns)


def is_fetched(source: Source, folder: Path) -> bool:
    """Whether opening a source copies its rows, so that it cannot be looked over quickly."""
    return bool(source.database or is_url(source.path or "") or lake_of(source, folder))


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
    engine.register(f"{view}_frame", numbered)
    columns = renamed(engine, view, exp.to_table(f"{view}_frame"), "0")
    named = dict(zip(table.column_names, columns.values(), strict=True))
    pieces = of_table(numbered, [column.sql for column in columns.values()])
    scan = Scan(source, label, view, named, headers={label: table.column_names}, pieces=pieces)
    own = numbered.rename_columns([column.sql for column in columns.values()])
    return replace(scan, has_order=engine.is_local, identify=lambda read: digest(own.select(read)))


def _new_file(engine: Engine) -> Path:
    """A source may be opened twice, and the engine remembers what it has read of a path."""
    return Path(mkdtemp(dir=engine.scratch)) / "rows.parquet"


def _scan_extract(
    engine: Engine, view: str, name: str, label: str, origin: str, extract: Extract, sieve: PartitionFilter | None
) -> Scan:
    if sieve:
        sieve.beyond |= extract.beyond
    scan = scan_parquet(engine, view, name, label, [opened(label, extract.path, engine.scratch)])
    named = {own: scan.columns[f"f{number}"] for number, own in enumerate(extract.names)}
    version = extract.version and f"version:{sha256(extract.version.encode()).hexdigest()}"
    identity = version or fingerprint(scan.files, by_footers=False)
    headers = {label: extract.header}
    return replace(
        scan,
        columns=named,
        files=[],
        headers=headers,
        origin=origin,
        partition_filter=sieve,
        identify=lambda _: identity,
    )
