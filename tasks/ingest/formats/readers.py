"""Chooses the reader for a source's file format, and opens the files with it."""

from collections.abc import Callable, Collection
from dataclasses import replace
from fnmatch import fnmatch
from functools import partial
from pathlib import PurePath

from sqlglot import exp

from liftsift.engine import DuckEngine, Engine, sql
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import join_names, pluralize, quote
from liftsift.spec import Source
from liftsift.tasks.ingest.connectors.file_discovery import File, format_of
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.formats.file_and_sheet_columns import count_in_header, with_origins, without_origin_columns
from liftsift.tasks.ingest.formats.parquet import scan_parquet
from liftsift.tasks.ingest.formats.stata import CODES, as_parquet
from liftsift.tasks.ingest.formats.text.delimited import read_delimited
from liftsift.tasks.ingest.formats.text.json_lines import scan_json_lines
from liftsift.tasks.ingest.formats.text.read_cells_as_text import scan_sheets
from liftsift.tasks.ingest.formats.workbooks import read_workbook
from liftsift.tasks.ingest.raw_source import Scan, create_renamed_view, explaining_read_errors

KEYS_OF_FORMATS = {
    "table": ("duckdb", "excel"),
    "encoding": ("csv", "tsv", "jsonl"),
    "delimiter": ("csv", "tsv"),
    "header_line": ("csv", "tsv", "excel"),
}


def scan_files(
    engine: Engine,
    view: str,
    name: str,
    source: Source,
    label: str,
    files: list[File],
    partition_filter: PartitionFilter | None,
    columns: Collection[str] | None = None,
) -> Scan:
    """Open files as one scan. The required `columns` show which sheets or archive members are meant."""
    wanted = {*source.key_columns, *(columns or ())}
    source, files = _select_members(source, label, files)
    kind = source.format or format_of(files)
    for key, kinds in KEYS_OF_FORMATS.items():
        if getattr(source, key) and kind not in kinds:
            raise InputError(
                f"{label}: `{key}` applies to {join_names(kinds)} files, but the format here is {kind}. Remove that "
                "key."
            )
    readers: dict[str, Callable[[Engine, str, str, str, list[File]], Scan]] = {
        **dict.fromkeys(("csv", "tsv"), partial(_scan_delimited, given=source, wanted=wanted)),
        "excel": partial(_scan_workbooks, given=source, wanted=wanted),
        "parquet": partial(scan_parquet, partition_filter=partition_filter),
        "stata": _scan_stata,
        "jsonl": partial(scan_json_lines, encoding=source.encoding),
        "duckdb": partial(_scan_database, table=source.table),
    }
    with explaining_read_errors(label, files):
        scan = replace(
            readers[kind](engine, view, name, label, files), origin=source.path, partition_filter=partition_filter
        )
    if members := list(dict.fromkeys(file.member for file in scan.files if file.member)):
        scan.notes.add(
            f"{pluralize(len(members), 'file')} from its archive ({join_names(map(quote, members), most=5)})"
        )
    return with_origins(engine, scan)


def _select_members(source: Source, label: str, files: list[File]) -> tuple[Source, list[File]]:
    """Keep the archive members that `table` names, or else those of the `format`, and not any notes beside them."""
    members = {file: PurePath(file.member) for file in files if file.member}
    if members and (table := source.table):
        named = [
            file
            for file, path in members.items()
            if any(name == table or fnmatch(name, table) for name in (path.as_posix(), path.name, file.stem))
        ]
        if named:
            return source.model_copy(update={"table": None}), named
        if not any(file.format in KEYS_OF_FORMATS["table"] for file in members):
            hint = suggest_name(table, (path.as_posix() for path in members.values()), what="files")
            raise InputError(f"{label}: the archive has no file {quote(table)}. {hint}")
    if len({file.format for file in members}) > 1:
        meant = [
            file
            for file, path in members.items()
            if (file.format == source.format if source.format else path.suffix.lower() != ".txt")
        ]
        return source, [file for file in files if not file.member or file in meant] if meant else files
    return source, files


def _scan_delimited(
    engine: Engine, view: str, source: str, label: str, files: list[File], given: Source, wanted: Collection[str]
) -> Scan:
    """Open delimited text files. An archive member that has few of the wanted columns is taken for another table."""
    sheets = [read_delimited(given, file) for file in files]
    matches = [count_in_header(sheet.header.names, without_origin_columns(wanted)) for sheet in sheets]
    half = max(matches) / 2
    kept = [sheet for sheet, count in zip(sheets, matches, strict=True) if count >= half or not sheet.file.member]
    return scan_sheets(engine, view, source, label, kept)


def _scan_workbooks(
    engine: Engine, view: str, source: str, label: str, files: list[File], given: Source, wanted: Collection[str]
) -> Scan:
    sheets = [sheet for file in files for sheet in read_workbook(given, wanted, file, engine.scratch)]
    return scan_sheets(engine, view, source, label, sheets)


def _scan_stata(engine: Engine, view: str, source: str, label: str, files: list[File]) -> Scan:
    copies = [as_parquet(file, engine.scratch / f"{view}_{index}.parquet") for index, file in enumerate(files)]
    scan = scan_parquet(engine, view, source, label, copies)
    codes = {name: scan.columns[key].sql for name in scan.columns if (key := CODES.format(name)) in scan.columns}
    columns = {name: replace(column, codes=codes.get(name)) for name, column in scan.columns.items() if " " not in name}
    return replace(scan, columns=columns, arrow_chunks=None)


def _scan_database(engine: Engine, view: str, source: str, label: str, files: list[File], table: str | None) -> Scan:
    if len(files) > 1:
        raise InputError(f"{label}: this `path` matches {len(files)} DuckDB databases. Make it match only one.")
    database = f"database_{abs(hash(files[0].readable.resolve()))}"
    assert isinstance(engine, DuckEngine)
    engine.attach(database, files[0].readable)
    listed = "SELECT table_schema, table_name FROM information_schema.tables WHERE table_catalog = $name ORDER BY 1, 2"
    tables = {
        name if schema == "main" else f"{schema}.{name}": exp.table_(name, schema, database, quoted=True)
        for schema, name in engine.rows(sql(listed, name=database))
    }
    chosen = table.removeprefix("main.") if table else next(iter(tables)) if len(tables) == 1 else None
    if chosen not in tables:
        problem = f"there is no table {quote(table)}" if table else "say which table to read, with `table`"
        raise InputError(f"{label}: {problem}. {suggest_name(table or '', tables, what='tables')}")
    return Scan(source, f"{label}, table {chosen}", view, create_renamed_view(engine, view, tables[chosen], "0"), files)
