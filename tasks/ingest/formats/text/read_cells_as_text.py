"""Opens delimited files and sheets with every column as text, so that no type is guessed from the first rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, islice
from uuid import uuid4

from liftsift.engine import Engine, in_threads
from liftsift.formatting import normalize_name, pluralize
from liftsift.tasks.ingest.connectors.file_discovery import File, escape_pattern
from liftsift.tasks.ingest.formats.text.header_detection import Header, Row, write_rows
from liftsift.tasks.ingest.formats.text.parsed_copies import ReadableFile, TextFiles, parse_once
from liftsift.tasks.ingest.raw_source import Notes, Scan
from liftsift.tasks.ingest.values.number_formats import Hint, decimal_hint
from liftsift.tasks.ingest.values.source_column import Column


@dataclass(frozen=True)
class TextTable:
    """A delimited file or a workbook's sheet. Each call of `rows` reads its data from the start.

    With a `delimiter`, the file looks clean enough for DuckDB to read directly. `reopen` detects its encoding from the
    whole file, and not from its start.
    """

    file: File
    header: Header
    sample: list[Row]
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    semicolons: bool = False
    notes: Notes = field(default_factory=Notes)
    reopen: Callable[[], "TextTable"] | None = None
    syntax: object = None
    """For a text file, how `rows` reads it, which is part of its key in the cache."""


def scan_sheets(engine: Engine, view: str, source: str, label: str, given: list[TextTable]) -> Scan:
    """Open sheets as one scan, matching their columns by name."""
    sheets, files = {sheet.file: sheet for sheet in given}, [sheet.file for sheet in given]
    headers = _unify_spellings([sheet.header.names for sheet in sheets.values()])
    names, notes = list(dict.fromkeys(name for header in headers for name in header)), Notes()
    text_files = TextFiles(engine, view, names)

    def define() -> None:
        parts = in_threads(partial(_read_cells, engine), sheets.values())
        text_files.define([part._replace(names=header) for part, header in zip(parts, headers, strict=True)])
        for sheet in sheets.values():
            notes.include(sheet.notes)
            if sheet.header.titles:
                notes.add(f"{pluralize(sheet.header.titles, 'line')} above the header skipped")

    def tidy() -> None:
        sheets.update({sheet.file: replace(sheet.reopen(), delimiter=None) for sheet in given if sheet.reopen})
        define()

    define()
    return Scan(
        source=source,
        label=label,
        view=view,
        columns={name: Column(f"r{index}", "text") for index, name in enumerate(names)},
        files=files,
        headers={file.name: header for file, header in zip(files, headers, strict=True)},
        is_text=True,
        text_files=text_files,
        line_of=lambda file, row: next(islice(sheets[file].rows(), row - 1, None), (row + 1,))[0],
        notes=notes,
        decimal=_suggest_decimal_mark(list(sheets.values())),
        tidy=tidy if any(sheet.delimiter for sheet in sheets.values()) else None,
    )


def _suggest_decimal_mark(sheets: list[TextTable]) -> Hint:
    """Infer the decimal mark from the first rows, separately for files with semicolons and for the others."""
    hints = set()
    for semicolons in {sheet.semicolons for sheet in sheets}:
        alike = (sheet for sheet in sheets if sheet.semicolons == semicolons)
        cells = (cell for sheet in alike for line, row in sheet.sample if line > sheet.header.line for cell in row)
        hints.add(decimal_hint(cells, semicolons=semicolons))
    if len(hints) == 1:
        return hints.pop()
    return "." if hints == {".", None} else "mixed"


def _unify_spellings(headers: list[list[str]]) -> list[list[str]]:
    """Respell each column name as the first file does, unless some file has several spellings of it."""
    first = {normalize_name(name): name for header in reversed(headers) for name in header}
    for header in headers:
        for key, spellings in groupby(sorted(set(header), key=normalize_name), normalize_name):
            if len(list(spellings)) > 1:
                first.pop(key, None)
    return [[first.get(normalize_name(name), name) for name in header] for header in headers]


def _read_cells(engine: Engine, sheet: TextTable) -> ReadableFile:
    """Return a sheet's cells as DuckDB can read them: from its own file, a tidied copy, or the cache."""

    def parse() -> ReadableFile:
        pattern, names = sheet.file.pattern, sheet.header.names
        if not sheet.delimiter:
            write_rows(sheet.rows(), sheet.header, copy := engine.scratch / f"{uuid4().hex}.csv")
            pattern = escape_pattern(copy)
        fields = ", ".join(f"'f{index}': 'VARCHAR'" for index in range(len(names)))
        reader = f"""read_csv($files, columns = {{{fields}}}, delim = $argument, quote = '"', escape = '"',
                              header = true, auto_detect = false, hive_partitioning = false)"""
        return ReadableFile(pattern, names, reader, sheet.delimiter or ",")

    options = [sheet.syntax, sheet.delimiter, sheet.header.line, sheet.header.names]
    copy = (
        parse_once(engine, sheet.file, options, parse, [sheet.notes.facts, sheet.notes.warnings])
        if sheet.syntax
        else None
    )
    return copy or parse()
