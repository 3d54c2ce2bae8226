"""Profiles each column of a table (its type, and how many values it has), so that a spec can be drafted for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.spec import Source
from liftsift.spec.parsing.nested_column_paths import join_path, split_path
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.columns import with_required_columns
from liftsift.tasks.ingest.columns.column_builder import ColumnBuilder
from liftsift.tasks.ingest.raw_source import FILE, SHEET, Scan, explaining_read_errors
from liftsift.tasks.ingest.staging.load_text_columns import load, with_notations
from liftsift.tasks.ingest.values.source_column import Column

FEW_LEVELS, DEEPEST, MAX_FIELDS = 20, 5, 100
LOOKS_LIKE_A_DATE = r"^\s*(\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})"


@dataclass(frozen=True)
class ColumnProfile:
    """The type and the value counts of one column.

    It is a `number` or a `time` if most of its values are, so that a few bad ones are reported and not hidden. `levels`
    has its distinct values in order, if there are few.
    """

    name: str
    kind: Literal["number", "time", "text"]
    filled: int
    distinct: int
    whole: bool
    levels: list[str]
    short_name: str


def flatten_columns(engine: Engine, scan: Scan, source: Source, asked: Mapping[str, str]) -> Scan:
    """Load a source to profile, with each nested column replaced by its fields, and each row's file if that varies."""
    origins = {FILE: [file.stem for file in scan.files], SHEET: [str(file.sheet) for file in scan.files]}
    wanted = {name: name for name, own in origins.items() if len(set(own)) > 1 and name in scan.on_demand}
    scan = with_required_columns(
        engine, scan, source, {name: name for name in source.columns or ()} | wanted | {**asked}
    )
    with explaining_read_errors(scan.label, scan.files):
        view = load(engine, scan, exp.select("*").from_(scan.view), scan.columns)
    loaded = replace(scan, view=view, unpruned_view=None, tidy=None, headers={}, case_duplicates=frozenset())
    builder, columns = ColumnBuilder(engine, loaded), dict[str, Column]()
    for name, column in scan.columns.items():
        paths = list(islice(_leaves(builder, [name]), MAX_FIELDS))
        fields = {path: found for path in paths if (found := builder.find(path))}
        columns |= fields if paths and name not in asked else {name: column}
    return replace(loaded, view=builder.scan.view, columns=columns, headers={scan.label: list(scan.columns)})


def _leaves(builder: ColumnBuilder, steps: list[str]) -> Iterator[str]:
    """Yield the paths within a column. A list with no keys is left out, since its first entry does not stand for it."""
    part = builder.part(*steps) if len(steps) <= DEEPEST else None
    within = part.steps() if part and not (part.entries and not part.entries.key) else []
    for step in within:
        yield from _leaves(builder, [*steps, step])
    if part and not (within or part.entries) and steps[1:]:
        yield join_path(steps)


def profile(engine: Engine, scan: Scan) -> list[ColumnProfile]:
    """Return a profile of each column of a scan from `flatten_columns`."""
    own, scan = scan.headers[scan.label], with_notations(engine, scan, scan.columns, None)
    return [
        _profile(engine, scan.view, name, name if name in own else _last_of(name), column)
        for name, column in scan.columns.items()
        if name
    ]


def _last_of(path: str) -> str:
    """Return the shortest end of a path that says what the column holds."""
    steps = split_path(path)
    return " ".join(steps[-2:]) if steps[-1].lower() in ("id", "name", "key") else steps[-1]


def nests_within(engine: Engine, scan: Scan, inner: str, outer: str) -> bool:
    """Return whether each value of one profiled column goes with a single value of another."""
    query = (
        f"SELECT 1 FROM {scan.view} WHERE $inner IS NOT NULL GROUP BY $inner HAVING min($outer) <> max($outer) LIMIT 1"
    )
    return not engine.rows(sql(query, inner=values.text(scan.columns[inner]), outer=values.text(scan.columns[outer])))


def _profile(engine: Engine, view: str, name: str, short_name: str, column: Column) -> ColumnProfile:
    text, timed = values.text(column), column.kind in ("instant", "local time")
    number = sql("NULL::DOUBLE") if timed else values.number(name, column).value
    digits = values.has_digits(column) if column.notation else exp.false()
    found = engine.measure(
        view,
        {
            "filled": sql("count(*) FILTER (WHERE $filled)", filled=values.has_value(column)),
            "distinct": sql("count(DISTINCT $text)", text=text),
            "numbers": sql("count(*) FILTER (WHERE $x IS NOT NULL OR $digits)", x=number, digits=digits),
            "whole": sql("coalesce(bool_and($x = floor($x)), FALSE)", x=number),
            "dates": sql("count(*) FILTER (WHERE regexp_matches($text, $date))", text=text, date=LOOKS_LIKE_A_DATE),
        },
    )
    most = found["filled"] / 2
    listed = sql(f"SELECT DISTINCT $text FROM {view} WHERE $text IS NOT NULL ORDER BY 1", text=text)
    return ColumnProfile(
        name=name,
        kind="number" if found["numbers"] > most else "time" if found["dates"] > most else "text",
        filled=found["filled"],
        distinct=found["distinct"],
        whole=found["whole"],
        levels=[level for (level,) in engine.rows(listed)] if found["distinct"] <= FEW_LEVELS else [],
        short_name=short_name,
    )
