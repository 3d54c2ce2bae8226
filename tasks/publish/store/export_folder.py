"""Export an output folder's current results, with one file for each table, for a warehouse or a BI tool."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, get_args

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq

from liftsift.errors import InputError, OutputError
from liftsift.results import Results
from liftsift.results.recorded_decisions import RecordedDecision, read_decisions
from liftsift.results.run_history import READ_ERRORS, read_complete_history, run_names
from liftsift.spec.sources.urls_and_secrets import Secrets, is_url
from liftsift.tasks.publish.site import StatusRow, read_site
from liftsift.tasks.publish.store.export_tables import (
    TABLES,
    as_csv,
    as_parquet,
    rows_to_table,
    run_provenance,
    with_provenance,
)
from liftsift.tasks.publish.store.run_folders import replace_file, require_output_folder, require_writable

FileFormat = Literal["parquet", "csv"]


def export_current(out: Path, destination: str, file_format: FileFormat) -> list[str]:
    """Write every table, with only each experiment's run of the latest as-of time. Return the files' names.

    Nothing is written unless all the runs can be read.
    """
    require_output_folder(out)
    files = {
        f"{name}.{file_format}": as_csv(table) if file_format == "csv" else as_parquet(table, {})
        for name, table in _read_tables(out)
    }
    if is_url(destination):
        _upload(destination, files)
        return list(files)
    folder = Path(destination).expanduser()
    # Inside the output folder, the files would be taken for a run's, or could replace them.
    if folder.resolve().is_relative_to(out.resolve()):
        raise InputError(f"{folder}: this is inside the output folder. Give --to a folder outside it.")
    require_writable(folder, option="--to")
    for name, content in files.items():
        replace_file(folder / name, content)
    return list(files)


def _read_tables(out: Path) -> Iterator[tuple[str, pa.Table]]:
    folders = [out / name for name in sorted(run_names(out))]
    latest = [folder / runs[0].name for folder in folders if (runs := read_complete_history(folder))]
    if not latest:
        raise InputError(f"{out}: this folder has no readout. Name the output folder of `liftsift run`.")
    for name in TABLES:
        (row_type,) = get_args(Results.model_fields[name].annotation)
        # Runs of earlier releases lack some tables and columns. Those columns are null in their rows.
        tables = [
            with_provenance(rows_to_table(row_type, []), run_provenance("", "", datetime.now(UTC), "", valid=True))
        ]
        for file in (run / f"{name}.parquet" for run in latest):
            try:
                if file.exists() or name == "effects":
                    with file.open("rb") as source:
                        tables.append(pq.ParquetFile(source).read())
            except READ_ERRORS as error:
                raise InputError(f"{file}: this table cannot be read. Restore it, or run its spec again.") from error
        yield name, pa.concat_tables(tables, promote_options="default")
    rows = [status.as_row() for status in read_site(out).experiments]
    yield "experiments", rows_to_table(StatusRow, rows)
    yield "recorded_decisions", rows_to_table(RecordedDecision, [one for f in folders for one in read_decisions(f)])


def _upload(url: str, files: dict[str, bytes]) -> None:
    secrets = Secrets()
    address = secrets.filled(url)
    try:
        store, folder = fsspec.url_to_fs(address)
    except (ImportError, ValueError) as error:
        raise InputError(secrets.redact(f"{url}: this URL cannot be opened: {error}")) from None
    try:
        store.makedirs(folder, exist_ok=True)
        for name, content in files.items():
            store.pipe_file(f"{folder.rstrip('/')}/{name}", content)
    except Exception as error:
        raise OutputError(secrets.redact(f"{url}: writing failed: {error}. The readouts are untouched.")) from None
