"""A source as it lies, opened as a view whose columns have liftsift's own names."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import duckdb

from liftsift.errors import InputError, TransientError, suggestion
from liftsift.formats import printable, quoted
from liftsift.tasks.ingest.files import File, require_unchanged

Kind = Literal["text", "integer", "float", "boolean", "local time", "instant"]


@dataclass(frozen=True)
class Column:
    sql: str
    kind: Kind


@dataclass(frozen=True)
class Scan:
    """`view` has one column for each of `columns`, and `file`, an index into `files`.

    `twins` are names that differ from another only in case, in a format where DuckDB would confuse them.
    """

    source: str
    label: str
    view: str
    columns: dict[str, Column]
    files: list[File] = field(default_factory=list)
    headers: Mapping[Path, list[str]] = field(default_factory=dict)
    is_text: bool = False
    line_of: Callable[[File, int], int] | None = None
    twins: frozenset[str] = frozenset()

    def require(self, wanted: Mapping[str, str]) -> None:
        """Refuse a source that lacks a column. `wanted` maps each name to the spec key that asks for it."""
        for name, key in wanted.items():
            if name in self.twins:
                raise InputError(f"{self.label}: another column differs from {quoted(name)} only in case. Rename one.")
            if name not in self.columns:
                hint = suggestion(name, self.columns, what="columns")
                if key.endswith(".where") and not hint.endswith("?"):
                    hint = f"If that is a value, put it in single quotes. {hint}"
                raise InputError(
                    f"{self.label}: there is no column {quoted(name)}, which {printable(key)} needs. {hint}"
                )
            holders = [path for path, header in self.headers.items() if name in header]
            for path, header in self.headers.items():
                if header.count(name) > 1:
                    raise InputError(f"{path}: two columns are named {quoted(name)}. Rename one.")
                if holders and name not in header:
                    raise InputError(f"{path}: there is no column {quoted(name)}, though {holders[0]} has it.")

    @property
    def placed(self) -> str:
        """A query for the rows with their `position` among all, and their `in_file` in their own file."""
        return f"""SELECT *, position - min(position) OVER (PARTITION BY file) + 1 AS in_file
                   FROM (SELECT *, row_number() OVER () AS position FROM {self.view})"""

    def place(self, file: int, row: int) -> str:
        """Where a row is, in the terms of a person who opens the file. Rows count from 1."""
        where = f"on line {self.line_of(self.files[file], row):,}" if self.line_of else f"in row {row:,}"
        return f"{where} of {self.files[file].path}" if len(self.files) > 1 else where


def case_twins(names: Iterable[str]) -> frozenset[str]:
    distinct = set(names)
    spellings = Counter(name.lower() for name in distinct)
    return frozenset(name for name in distinct if spellings[name.lower()] > 1)


def kind_of(duckdb_type: str) -> Kind:
    if re.fullmatch(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|DECIMAL\(\d+,0\)", duckdb_type):
        return "integer"
    if re.fullmatch(r"FLOAT|DOUBLE|DECIMAL\(.*\)", duckdb_type):
        return "float"
    if re.fullmatch(r"TIMESTAMP WITH TIME ZONE|TIMESTAMPTZ\w*", duckdb_type):
        return "instant"
    if re.fullmatch(r"DATE|TIMESTAMP(_\w+)?", duckdb_type):
        return "local time"
    return "boolean" if duckdb_type == "BOOLEAN" else "text"


@contextmanager
def explaining_read_errors(label: str, files: list[File]) -> Iterator[None]:
    """Turn DuckDB's account of an unreadable file into a short one."""
    try:
        yield
    except (duckdb.InvalidInputException, duckdb.IOException, duckdb.ConversionException) as error:
        require_unchanged(files)
        text = str(error)
        if "lock" in text.lower() and isinstance(error, duckdb.IOException):
            raise TransientError(f"{label}: another program has this database open for writing. Close it.") from error
        culprit = next((file.path for file in files if str(file.readable.absolute()) in text), label)
        line = re.search(r"(?:Error on Line: |in line )(\d+)", text)
        raise InputError(f"{culprit}{f', line {int(line[1]):,}' if line else ''}: {_cause(text)}") from error


def first_line(error: object) -> str:
    """DuckDB's message without its class name and its excerpt of the query."""
    return printable(re.sub(r"^[\w ]+ Error: ", "", str(error).splitlines()[0]))[:300].rstrip(". ")


def _cause(text: str) -> str:
    if widths := re.search(r"Expected Number of Columns: (\d+) Found: (\d+)", text):
        more = int(widths[2]) > int(widths[1])
        return (
            f"this line has {'more' if more else 'fewer'} fields than the header's {widths[1]}. Correct or remove it."
        )
    if "unterminated quote" in text:
        return "a quoted value is not closed, or has text after its closing quote. Correct the line."
    if "Invalid unicode" in text:
        return "the text is not UTF-8. Save the file as UTF-8."
    if "Malformed JSON" in text:
        return "this is not JSON Lines, which has one JSON object on each line."
    return f"the file cannot be read: {first_line(text)}."
