"""Describes a source that is opened but not yet typed: a view whose columns have liftsift's internal names."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, select
from liftsift.engine.sql_builder import aliased
from liftsift.errors import InputError, TransientError, suggest_name
from liftsift.formatting import escape_control_characters, join_names, normalize_name, quote
from liftsift.tasks.ingest.connectors.file_discovery import File, require_unchanged
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.formats.arrow_chunks import ArrowChunks
from liftsift.tasks.ingest.formats.text.parsed_copies import TextFiles
from liftsift.tasks.ingest.values.number_formats import Hint
from liftsift.tasks.ingest.values.source_column import Column, column_of

FILE, SHEET = "_file", "_sheet"
MAX_LISTED_FACTS = 12
ORIGINS = {FILE: "rows that are read from files", SHEET: "rows that are read from a workbook"}


@dataclass
class Notes:
    """What was detected while reading a source, for the checks to report.

    Each fact is a short phrase for a list, and each warning completes a sentence that starts with the source's name.
    """

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    earlier_version: str | None = None
    """See `Extract.earlier_version`."""

    def add(self, *facts: str) -> None:
        self.facts += [fact for fact in dict.fromkeys(facts) if fact not in self.facts]

    def warn(self, *warnings: str) -> None:
        self.warnings += [warning for warning in dict.fromkeys(warnings) if warning not in self.warnings]

    def include(self, other: "Notes") -> None:
        self.add(*other.facts)
        self.warn(*other.warnings)

    def sentences(self, name: str) -> list[str]:
        return [*self.warning_sentences(name), *self.fact_sentences(name)]

    def warning_sentences(self, name: str) -> list[str]:
        return [f"{name} {warning}." for warning in self.warnings]

    def fact_sentences(self, name: str) -> list[str]:
        facts = self.facts[:MAX_LISTED_FACTS]
        if unlisted := len(self.facts) - len(facts):
            facts.append(f"and {unlisted:,} more")
        return [f"How {name} was read: {'; '.join(facts)}."] if facts else []


@dataclass(frozen=True)
class Scan:
    """A source opened as a view in the engine, before its values are typed.

    `view` has one column for each of `columns`, and `file`, an index into `files`. Messages call the source `label`,
    and the results say that it came from `origin`.
    """

    source: str
    label: str
    view: str
    columns: dict[str, Column]
    files: list[File] = field(default_factory=list)
    headers: Mapping[str, list[str]] = field(default_factory=dict)
    is_text: bool = False
    text_files: TextFiles | None = None
    line_of: Callable[[File, int], int] | None = None
    case_duplicates: frozenset[str] = frozenset()
    """The names that differ from another only in case, in a format where DuckDB would confuse them."""
    notes: Notes = field(default_factory=Notes)
    decimal: Hint = None
    tidy: Callable[[], None] | None = None
    """Redefines `view` on cleaned copies, for when blank lines or repeated headers follow the sampled rows."""
    arrow_chunks: ArrowChunks | None = None
    has_order: bool = True
    is_slow: bool = False
    """Whether reading it is so costly that its rows are stored after one scan, as those of text files are."""
    origin: str | None = None
    partition_filter: PartitionFilter | None = None
    unpruned_view: str | None = None
    """Where `view` skips some of the files' rows, a view of them all, by which rows are numbered."""
    unfiltered_view: str | None = None
    """The view from which a preset picked the exposures, whose rows are cheaper to count."""
    other_exposures: str | None = None
    """A view of the exposures that a preset left out, each with its `other_experiment` and `other_variant`."""
    known_rows: int | None = None
    """The number of the source's rows, if its files state it."""
    identify: Callable[[list[str]], str] | None = None
    """For a source with no files, returns a fingerprint of some columns."""
    on_demand: Mapping[str, Callable[["Scan"], "Scan"]] = field(default_factory=dict)
    """For each column that exists only once it is required, such as `_file`, the function that adds it."""
    column_notes: Mapping[str, Notes] = field(default_factory=dict)
    """Notes on each column, which join the `notes` once that column is required."""

    def select(self, engine: Engine, query: exp.Select) -> "Scan":
        """Return the scan with a query applied to its rows. The query has no FROM."""
        unpruned_view = self.unpruned_view and engine.view(query.from_(self.unpruned_view))
        return replace(self, view=engine.view(query.from_(self.view)), unpruned_view=unpruned_view)

    def require(self, wanted: Mapping[str, str]) -> "Scan":
        """Return the scan with its columns under the `wanted` names too, or raise InputError if it lacks one.

        Each name maps to the spec key that asks for it.
        """
        spellings: dict[str, list[str]] = {}
        for name in self.columns:
            spellings.setdefault(normalize_name(name), []).append(name)
        if lacking := [
            name for name in map(normalize_name, wanted) if name in self.on_demand and name not in spellings
        ]:
            return self.on_demand[lacking[0]](self).require(wanted)
        columns = dict(self.columns)
        for asked, key in wanted.items():
            matches = spellings.get(normalize_name(asked), [])
            name = matches[0] if asked not in self.columns and len(matches) == 1 else asked
            if name in self.case_duplicates:
                alike = join_names(quote(one) for one in sorted(self.case_duplicates) if one.lower() == name.lower())
                raise InputError(f"{self.label}: the columns {alike} differ only in upper or lower case. Rename one.")
            if name not in self.columns:
                stated = (column for header in self.headers.values() for column in header if column)
                hint = suggest_name(name, dict.fromkeys([*self.columns, *stated]), what="columns")
                if name in ORIGINS:
                    hint = f"Only {ORIGINS[name]} have that column."
                elif key.endswith((".where", ".without")) and not hint.endswith("?"):
                    hint = f"If that is a value and not a column, put it in single quotes. {hint}"
                raise InputError(
                    f"{self.label}: there is no column {quote(name)}, "
                    f"which {escape_control_characters(key)} needs. {hint}"
                )
            files_with_column = [
                path for path, header in self.headers.items() if name.lower() in map(str.lower, header)
            ]
            for path, header in self.headers.items():
                if header.count(name) > 1:
                    raise InputError(f"{path}: two columns are named {quote(name)}. Rename one.")
                if files_with_column and path not in files_with_column:
                    fix = " Add the column to this file, or leave the file out."
                    if any(file.member for file in self.files):
                        fix += " To read just one file of an archive, give its name as the source's `table`."
                    raise InputError(
                        f"{path}: there is no column {quote(name)}, though {files_with_column[0]} has it.{fix}"
                    )
            if notes := self.column_notes.get(name):
                self.notes.include(notes)
            columns[asked] = self.columns[name]
        return replace(self, columns=columns)

    @property
    def numbered_rows(self) -> str:
        """A query for the rows with their `position` among all, and their `in_file` in their own file."""
        return f"""SELECT *, position - min(position) OVER (PARTITION BY file) + 1 AS in_file
                   FROM (SELECT *, row_number() OVER () AS position FROM {self.unpruned_view or self.view})"""

    def place(self, file: int, row: int) -> str:
        """Describe where a row is, as a person who opens the file would see it. Rows count from 1."""
        row += self.files[file].skipped_rows if self.files else 0
        where = f"on line {self.line_of(self.files[file], row):,}" if self.line_of else f"in row {row:,}"
        return f"{where} of {self.files[file].name}" if len(self.files) > 1 else where


def create_renamed_view(engine: Engine, view: str, relation: exp.Expr, file: str) -> dict[str, Column]:
    """Define a view of a relation with its columns renamed to r0, r1 and so on, and return those columns."""
    types = engine.types(exp.select("*").from_(relation))
    columns = {name: column_of(f"r{index}", kind) for index, (name, kind) in enumerate(types.items())}
    names = [column.sql for column in columns.values()]
    engine.view(select({"file": file}, keep=", ".join(names)).from_(aliased(relation, names)), view)
    return columns


def find_case_duplicates(names: Iterable[str]) -> frozenset[str]:
    """Return the names that differ from another of the names only in upper or lower case."""
    distinct = set(names)
    spellings = Counter(name.lower() for name in distinct)
    return frozenset(name for name in distinct if spellings[name.lower()] > 1)


@contextmanager
def explaining_read_errors(label: str, files: list[File]) -> Iterator[None]:
    """Turn DuckDB's errors about an unreadable file into short messages that name the file."""
    try:
        yield
    except (duckdb.InvalidInputException, duckdb.IOException, duckdb.ConversionException) as error:
        require_unchanged(files)
        text = str(error)
        if "lock" in text.lower() and isinstance(error, duckdb.IOException):
            raise TransientError(
                f"{label}: another program has this database open for writing. Close it and run again."
            ) from error
        culprit = next((file.name for file in files if str(file.readable.absolute()) in text), label)
        line = re.search(r"Error on Line: (\d+)", text)
        raise InputError(f"{culprit}{f', line {int(line[1]):,}' if line else ''}: {_cause(text)}") from error


def first_line(error: object) -> str:
    """Return the first line of an error's message, without DuckDB's name for its class."""
    line = re.sub(r"^[\w ]+ Error: ", "", str(error).strip().split("\n")[0])
    return escape_control_characters(line)[:300].rstrip(". ")


def _cause(text: str) -> str:
    if "Unexpected end of GZIP" in text or "Could not read enough bytes" in text:
        return "the file is cut short. Copy or export it again."
    return f"the file cannot be read: {first_line(text)}."
