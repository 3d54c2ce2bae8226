"""Opens delimited files and sheets with every column as text, so that no type is guessed from the first rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import groupby, islice
from pathlib import Path

from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql
from liftsift.formatting import normalize_name, pluralize
from liftsift.tasks.ingest.connectors.file_discovery import File
from liftsift.tasks.ingest.formats.text.header_detection import Header, Row, write_rows
from liftsift.tasks.ingest.raw_source import Notes, Scan
from liftsift.tasks.ingest.values.number_formats import decimal_hint
from liftsift.tasks.ingest.values.source_column import Column


@dataclass(frozen=True)
class Sheet:
    """`rows` gives the data afresh. With a `delimiter`, the file looks clean enough for DuckDB to read as it lies.

    `again` reads it without trusting how it starts.
    """

    file: File
    header: Header
    sample: list[Row]
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    semicolons: bool = False
    notes: Notes = field(default_factory=Notes)
    again: Callable[[], "Sheet"] | None = None


def scan_sheets(engine: Engine, view: str, source: str, label: str, given: list[Sheet]) -> Scan:
    """Sheets may order their columns differently."""
    sheets, files = {sheet.file: sheet for sheet in given}, [sheet.file for sheet in given]
    headers = _spelled_alike([sheet.header.names for sheet in sheets.values()])
    names, notes = list(dict.fromkeys(name for header in headers for name in header)), Notes()

    def define() -> None:
        parts = [
            (*_readable(sheet, engine.scratch / f"{view}_{index}.csv"), header)
            for index, (sheet, header) in enumerate(zip(sheets.values(), headers, strict=True))
        ]
        engine.view(view, _stacked(parts, names))
        for sheet in sheets.values():
            titles = [f"{pluralize(sheet.header.titles, 'line')} above the header skipped"] * bool(sheet.header.titles)
            notes.add([*sheet.notes.facts, *titles], sheet.notes.warnings)

    def tidy() -> None:
        sheets.update({each.file: replace(each.again(), delimiter=None) for each in given if each.again})
        define()

    define()
    cells = (
        cell for sheet in sheets.values() for line, row in sheet.sample if line > sheet.header.line for cell in row
    )
    return Scan(
        source=source,
        label=label,
        view=view,
        columns={name: Column(f"r{index}", "text") for index, name in enumerate(names)},
        files=files,
        headers={file.name: header for file, header in zip(files, headers, strict=True)},
        is_text=True,
        line_of=lambda file, row: next(islice(sheets[file].rows(), row - 1, None), (row + 1,))[0],
        notes=notes,
        decimal=decimal_hint(cells, semicolons=any(sheet.semicolons for sheet in sheets.values())),
        tidy=tidy if any(sheet.delimiter for sheet in sheets.values()) else None,
    )


def _spelled_alike(headers: list[list[str]]) -> list[list[str]]:
    """Each name as the first file spells it, unless some file tells the spellings apart."""
    first = {normalize_name(name): name for header in reversed(headers) for name in header}
    for header in headers:
        for key, spellings in groupby(sorted(set(header), key=normalize_name), normalize_name):
            if len(list(spellings)) > 1:
                first.pop(key, None)
    return [[first.get(normalize_name(name), name) for name in header] for header in headers]


def _readable(sheet: Sheet, copy: Path) -> tuple[str, str]:
    if sheet.delimiter:
        return sheet.file.pattern, sheet.delimiter
    write_rows(sheet.rows(), sheet.header, copy)
    return replace(sheet.file, readable=copy).pattern, ","


def _stacked(parts: list[tuple[str, str, list[str]]], names: list[str]) -> exp.Query:
    queries: list[exp.Query] = []
    first = 0
    for (delimiter, header), alike in groupby(parts, key=lambda part: part[1:]):
        patterns, places = [part[0] for part in alike], {name: index for index, name in enumerate(header)}
        columns: dict[str, Sql] = {
            f"r{index}": f"f{places[name]}" if name in places else "NULL::VARCHAR" for index, name in enumerate(names)
        }
        fields = ", ".join(f"'f{index}': 'VARCHAR'" for index in range(len(header)))
        reader = sql(
            f"""read_csv($files, columns = {{{fields}}}, delim = $delimiter, quote = '"', escape = '"', header = true,
                         auto_detect = false, hive_partitioning = false)""",
            files=patterns,
            delimiter=delimiter,
        )
        queries.append(select({**columns, "file": f"file_index + {first}"}).from_(reader))
        first += len(patterns)
    return reduce(lambda upper, lower: exp.union(upper, lower, distinct=False, copy=False), queries)
