"""Opening a source of any kind."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from sqlglot import exp

from liftsift.engine import Engine, SparkEngine
from liftsift.errors import InputError
from liftsift.formats import quoted
from liftsift.spec import Source
from liftsift.spec.addresses import is_url
from liftsift.tasks.ingest.connectors.files import find_files, fingerprint, opened
from liftsift.tasks.ingest.connectors.postgres import fetch
from liftsift.tasks.ingest.connectors.remote import download
from liftsift.tasks.ingest.connectors.sieve import Sieve
from liftsift.tasks.ingest.formats.frames import as_arrow, digest
from liftsift.tasks.ingest.formats.on_spark import scan_on_spark
from liftsift.tasks.ingest.formats.parquet import scan_parquet
from liftsift.tasks.ingest.formats.pieces import of_table
from liftsift.tasks.ingest.formats.readers import scan_files
from liftsift.tasks.ingest.scan import Scan, renamed


def open_source(
    engine: Engine,
    view: str,
    name: str,
    source: Source,
    folder: Path,
    frame: object = None,
    sieve: Sieve | None = None,
    columns: Collection[str] | None = None,
) -> Scan:
    """Open the source called `name` as `view`. A `frame` takes the place of its path, and a `sieve` narrows that.

    With `columns`, those of other names may be left out. The source need not have them all.
    """
    if frame is not None:
        return _scan_frame(engine, view, name, frame)
    if source.database:
        return _scan_postgres(engine, view, name, source)
    if source.path is None and not (source.table and isinstance(engine, SparkEngine)):
        raise InputError(f"The source {quoted(name)} has no `path`, and no table was passed for it in `data`.")
    if isinstance(engine, SparkEngine):
        return scan_on_spark(engine, view, name, source, folder, sieve)
    path, scratch = str(source.path), engine.scratch / view
    files = download(source, scratch, sieve) if is_url(path) else find_files(path, folder, scratch, sieve)
    label = path if is_url(path) else str(folder / Path(path).expanduser())
    return scan_files(engine, view, name, source, label, files, sieve)


def _scan_frame(engine: Engine, view: str, source: str, frame: object) -> Scan:
    label = f"data[{quoted(source)}]"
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


def _scan_postgres(engine: Engine, view: str, name: str, source: Source) -> Scan:
    origin = f"{source.database}, {'a query' if source.query else f'table {source.table}'}"
    label = f"{origin} for {quoted(name)}" if source.query else origin
    fetched = fetch(source, label, engine.scratch / f"{view}.parquet")
    scan = scan_parquet(engine, view, name, label, [opened(label, fetched.path, engine.scratch)])
    columns = [replace(each, is_numeral=n in fetched.numerals) for n, each in enumerate(scan.columns.values())]
    named = dict(zip(fetched.names, columns, strict=True))
    identity = fingerprint(scan.files, by_footers=False)
    return replace(
        scan, columns=named, files=[], headers={label: fetched.names}, origin=origin, identify=lambda _: identity
    )
