"""Turns a user's `where` into SQL on a source whose columns may all be text, casting each as the filter needs."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Literal

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec.parsing import where_clause
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.raw_source import Scan, first_line
from liftsift.tasks.ingest.values.parse_errors import Requirement
from liftsift.tasks.ingest.values.source_column import EXACT_IN_DOUBLE
from liftsift.tasks.ingest.values.timestamps import Times

Use = Literal["text", "number", "long integer", "flag", "time", "unknown"]

NUMBER = re.compile(r"-?\d+(\.\d+)?")
DATE = re.compile(r"\d{4}-\d\d-\d\d.*")
TIME_KINDS = {"instant", "local time"}


@dataclass(frozen=True)
class Filter:
    """A user's expression as SQL on a scan.

    `conversions` are the columns that it reads as numbers or times, and `words` the text that it seeks in each column.
    """

    condition: exp.Expr
    conversions: list[values.ParsedColumn]
    words: list[tuple[str, list[str]]]

    def requirements(self, where_owner: str) -> list[Requirement]:
        """Require the converted columns to be readable, except where the rest of the condition rules a row out."""
        return [
            Requirement(typed, sql("coalesce($x, TRUE)", x=self.condition), where_owner) for typed in self.conversions
        ]


def bind_filters(
    engine: Engine, scan: Scan, wheres: list[str], *, time_column: str | None, as_time: Callable[[str], Times]
) -> dict[str, Filter]:
    """Translate filters into SQL on the scan, or raise InputError for one that is not a valid condition.

    Each column is read as what it is compared with: `zip = '007'` is about text, and `amount > 7` about numbers.
    """
    filters = {where: _bind(engine, scan, where, "flag", time_column, as_time) for where in dict.fromkeys(wheres)}
    query = select({f"x{index}": bound.condition for index, bound in enumerate(filters.values())})
    with suppress(duckdb.Error):
        if not filters or set(engine.types(query.from_(scan.view, copy=False)).values()) == {"BOOLEAN"}:
            return filters
    for where, bound in filters.items():
        if _type_of(engine, scan, bound, f"the filter {quote(where)}") != "BOOLEAN":
            raise InputError(
                f"{scan.label}: the filter {quote(where)} is not a condition. Make it a comparison, such as amount > 0."
            )
    return filters


def bind_value(engine: Engine, scan: Scan, expression: str, *, as_time: Callable[[str], Times]) -> Filter:
    """Translate a derived column's expression into SQL on the scan.

    Text that it only passes on may be an id, so that stays text unless a number may replace it.
    """
    outcomes = list(_possible_results(where_clause.parse_where(expression)))
    kinds = {scan.columns[where_clause.column_name(part)].kind for part in outcomes if isinstance(part, exp.Column)}
    counts = any(part.is_number or isinstance(part, where_clause.NUMBER_FUNCTIONS) for part in outcomes)
    is_text = "text" in kinds or any(part.is_string for part in outcomes)
    use: Use = "number" if counts else "time" if kinds & TIME_KINDS else "text" if is_text else "unknown"
    found = _bind(engine, scan, expression, use, None, as_time)
    _type_of(engine, scan, found, f"the expression {quote(expression)}")
    return found


def _possible_results(node: exp.Expr) -> Iterator[exp.Expr]:
    """Yield the parts whose value can become an expression's own."""
    if isinstance(node, exp.Paren | exp.Coalesce):
        parts = list(node.iter_expressions())
    elif isinstance(node, exp.Case | exp.If):
        parts = [*node.args.get("ifs", ()), *filter(None, map(node.args.get, ("true", "false", "default")))]
    else:
        parts = [node.this] if isinstance(node, exp.Nullif) else []
    yield from (outcome for part in parts for outcome in _possible_results(part)) if parts else [node]


def _type_of(engine: Engine, scan: Scan, bound: Filter, subject: str) -> str:
    try:
        return engine.types(select({"x": bound.condition}).from_(scan.view))["x"]
    except duckdb.Error as error:
        raise InputError(f"{scan.label}: {subject} cannot be applied: {first_line(error)}.") from error


def _bind(
    engine: Engine, scan: Scan, text: str, use: Use, time_column: str | None, as_time: Callable[[str], Times]
) -> Filter:
    """Translate an expression into SQL on a scan. `use` applies to a column whose value is the whole expression's."""
    conversions: list[values.ParsedColumn] = []

    def converted(typed: values.ParsedColumn) -> exp.Expr:
        conversions.append(typed)
        return typed.value

    def read(name: str, use: Use) -> exp.Expr:
        column = scan.columns[name]
        if name == time_column or (use == "time" and column.kind == "text"):
            instant = converted(as_time(name).typed)
            return sql("$t::VARCHAR", t=instant) if use == "text" else instant
        if use == "flag":
            return sql("($x <> 0)", x=converted(values.number(name, column)))
        if use == "text":
            return values.text(column)
        if column.kind == "local time" and not (times := as_time(name)).date_only:
            # DuckDB would take it to be in the spec's zone, and cannot compare nanoseconds with an instant.
            return times.typed.value if times.is_in_other_zone else sql(f"{column.sql}::TIMESTAMP")
        if column.kind == "float":
            return sql(f"CASE WHEN NOT isnan({column.sql}) THEN {column.sql} END")
        if column.kind != "text":
            return sql(f"{column.sql}::BIGINT" if column.is_bigint and use == "number" else column.sql)
        if use == "long integer":
            return sql("TRY_CAST($x AS HUGEINT)", x=values.text(column))
        if use == "number" or values.is_numeric(engine, scan.view, column):
            return converted(values.number(name, column))
        return values.text(column)

    condition = exp.paren(where_clause.parse_where(text))
    references = [(node, where_clause.column_name(node)) for node in condition.find_all(exp.Column)]
    words = [(name, sought) for node, name in references if (sought := _find_compared_words(scan, node, name))]
    passed_on = set() if use == "flag" else set(map(id, _possible_results(condition)))
    timed = {name for _, name in references if name == time_column or scan.columns[name].kind in TIME_KINDS}
    uses = [
        use if id(node) in passed_on else _infer_use(node, scan.columns[name].kind, timed) for node, name in references
    ]
    for (node, name), own in zip(references, uses, strict=True):
        node.replace(read(name, own).copy())
    return Filter(condition, conversions, words)


def find_case_mismatches(engine: Engine, scan: Scan, filters: list[Filter]) -> list[str]:
    """Describe the values that the filters miss only because of their case."""

    @cache
    def find_similar(name: str) -> list[tuple[str, str]]:
        lowered = [word.lower() for bound in filters for own, words in bound.words if own == name for word in words]
        rows = engine.distinct_values(scan.view, [scan.columns[name].sql]) or scan.view
        query = f"SELECT DISTINCT $text, lower($text) FROM {rows} WHERE list_contains($lowered, lower($text))"
        return sorted(engine.rows(sql(query, text=values.text(scan.columns[name]), lowered=lowered)))

    mismatches = []
    for name, words in dict.fromkeys((name, tuple(words)) for bound in filters for name, words in bound.words):
        sought = {word.lower() for word in words}
        missed = [text for text, lowered in find_similar(name) if lowered in sought and text not in words]
        mismatches += [f"{quote(text)} in {quote(name)}" for text in missed[:1]]
    return mismatches


def _find_compared_words(scan: Scan, node: exp.Column, name: str) -> list[str]:
    """Return the texts with letters that a text column is tested for equality with."""
    if scan.columns[name].kind != "text" or not isinstance(node.parent, where_clause.EQUALITIES):
        return []
    strings = [part.name for part in node.parent.iter_expressions() if part.is_string]
    return [string for string in strings if string.lower() != string.upper()]


def _infer_use(column: exp.Column, kind: str, timed: set[str]) -> Use:
    """Infer the type that an expression needs of a column, from what surrounds it. `timed` columns hold times."""
    node: exp.Expr = column
    while isinstance(node.parent, exp.Paren):
        node = node.parent
    parent = node.parent
    is_test = isinstance(parent, exp.If) and node is parent.this and not _is_switch(parent.parent)
    if parent is None or isinstance(parent, where_clause.LOGIC) or is_test:
        return "flag"
    if isinstance(parent, where_clause.TEXT_FUNCTIONS) or (isinstance(parent, exp.Cast) and parent.to.is_type("text")):
        return "text"
    if isinstance(parent, where_clause.TIME_FUNCTIONS) or (isinstance(parent, exp.Cast) and _is_time(parent)):
        return "time"
    others = [other.unnest() for other in parent.iter_expressions() if other is not node]
    if any(isinstance(other, exp.Interval) or _is_time(other) for other in others):
        return "time"
    if isinstance(parent, where_clause.NUMBER_FUNCTIONS):
        return "number"
    if isinstance(parent, exp.Coalesce | exp.Nullif) and kind == "text":
        return (
            "number" if any(o.is_number for o in others) else "text" if any(o.is_string for o in others) else "unknown"
        )
    if not isinstance(parent, (*where_clause.EQUALITIES, *where_clause.ORDERINGS, exp.Is)):
        return "unknown"
    if any(isinstance(other, exp.Column) and where_clause.column_name(other) in timed for other in others):
        return "time"
    if any(isinstance(other, exp.Boolean) for other in others):
        return "flag"
    if numbers := [float(other.sql()) for other in others if other.is_number]:
        return "long integer" if max(map(abs, numbers)) >= EXACT_IN_DOUBLE else "number"
    strings = [other.name for other in others if other.is_string]
    if not strings or kind != "text" or where_clause.column_name(column) in timed:
        return "unknown"
    if all(DATE.fullmatch(string) for string in strings):
        return "time"
    ordered = isinstance(parent, where_clause.ORDERINGS)
    return "number" if ordered and all(NUMBER.fullmatch(string) for string in strings) else "text"


def _is_switch(node: exp.Expr | None) -> bool:
    return isinstance(node, exp.Case) and node.this is not None


def _is_time(node: exp.Expr) -> bool:
    return isinstance(node, exp.Cast) and node.to.is_type(*exp.DataType.TEMPORAL_TYPES)
