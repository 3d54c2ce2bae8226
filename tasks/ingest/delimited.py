"""CSV and TSV files. Every value is read as text, so that nothing is guessed from the first rows."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from itertools import chain, groupby, islice
from pathlib import Path
from typing import TextIO

import pyarrow as pa
from sqlglot import exp

from liftsift.errors import InputError
from liftsift.tasks.engine import Engine, Sql, select, sql
from liftsift.tasks.ingest.files import File, explaining_os_errors
from liftsift.tasks.ingest.scan import Column, Scan

DELIMITERS = ",\t;|"
LONGEST_HEADER = 2_000_000


def scan_delimited(engine: Engine, view: str, source: str, label: str, files: list[File], *, tabs: bool) -> Scan:
    """Files may order their columns differently, so each is read by its own header."""
    if not tabs:
        files = [_unaligned(file, engine.scratch / f"{view}_{index}.tsv") for index, file in enumerate(files)]
    layouts = {file: _layout(file, tabs) for file in files}
    names = list(dict.fromkeys(name for _, header in layouts.values() for name in header))
    queries: list[exp.Query] = []
    first = 0
    for (delimiter, header), alike in groupby(files, key=layouts.__getitem__):
        patterns = [file.pattern for file in alike]
        columns: dict[str, Sql] = {
            f"r{index}": f"f{header.index(name)}" if name in header else "NULL" for index, name in enumerate(names)
        }
        queries.append(select({**columns, "file": f"file_index + {first}"}).from_(_reader(patterns, delimiter, header)))
        first += len(patterns)
    engine.view(view, reduce(_stacked, queries[1:], queries[0]))
    return Scan(
        source=source,
        label=label,
        view=view,
        columns={name: Column(f"r{index}", "text") for index, name in enumerate(names)},
        files=files,
        headers={file.path: header for file, (_, header) in layouts.items()},
        is_text=True,
        line_of=lambda file, row: _line_of(file, layouts[file][0], row),
    )


def _stacked(upper: exp.Query, lower: exp.Query) -> exp.Query:
    return exp.union(upper, lower, distinct=False, copy=False)


def _reader(patterns: list[str], delimiter: str, header: list[str]) -> exp.Expr:
    fields = ", ".join(f"'f{index}': 'VARCHAR'" for index in range(len(header)))
    return sql(
        f"""read_csv($files, columns = {{{fields}}}, delim = $delimiter, quote = '"', escape = '"', header = true,
                     auto_detect = false, hive_partitioning = false)""",
        files=patterns,
        delimiter=delimiter,
    )


@contextmanager
def open_text(file: File) -> Iterator[TextIO]:
    with explaining_os_errors(file.path), pa.input_stream(str(file.readable)) as stream:
        yield io.TextIOWrapper(stream, encoding="utf-8-sig", errors="surrogateescape", newline="")


def _unaligned(file: File, copy: Path) -> File:
    """A file whose columns are set apart by spaces alone is read from a copy with tabs, line for line."""
    with open_text(file) as text:
        header, first = text.readline(LONGEST_HEADER), text.readline(LONGEST_HEADER)
        if any(each in header for each in DELIMITERS) or not 1 < len(header.split()) == len(first.split()):
            return file
        with copy.open("w", encoding="utf-8", errors="surrogateescape", newline="") as target:
            target.writelines("\t".join(line.split()) + "\n" for line in chain([header, first], text))
    return replace(file, readable=copy)


def _layout(file: File, tabs: bool) -> tuple[str, list[str]]:
    with open_text(file) as text:
        line = text.readline(LONGEST_HEADER)
    if not line.strip():
        cause = "the first line is blank" if line else "the file is empty"
        raise InputError(f"{file.path}: {cause}. It must start with a line of column names.")
    if any(char == "\0" or "\udc80" <= char <= "\udcff" for char in line):
        raise InputError(f"{file.path}: the text is not UTF-8. Save the file as UTF-8.")
    try:
        headers = {each: next(csv.reader([line], delimiter=each)) for each in ("\t" if tabs else DELIMITERS)}
    except csv.Error as error:
        raise InputError(f"{file.path}: the first line is not a line of column names: {error}.") from error
    delimiter = max(headers, key=lambda each: len(headers[each]))
    return delimiter, [name.strip() for name in headers[delimiter]]


def _line_of(file: File, delimiter: str, row: int) -> int:
    """Quoted line breaks and blank lines put a row on a later line than its number says."""
    with open_text(file) as text:
        reader = csv.reader(text, delimiter=delimiter)
        try:
            next(islice(filter(None, reader), row, None), None)
        except csv.Error:
            return row + 1
        return reader.line_num
