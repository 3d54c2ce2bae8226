"""A user's `where`, bound to a source whose columns may all be text."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import duckdb
from sqlglot import exp

from liftsift.errors import InputError
from liftsift.formats import quoted
from liftsift.spec import where as grammar
from liftsift.tasks.engine import Engine, select, sql
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.scan import Scan, first_line

Use = Literal["text", "number", "long integer", "flag", "time", "unknown"]

NUMBER = re.compile(r"-?\d+(\.\d+)?")
DATE = re.compile(r"\d{4}-\d\d-\d\d.*")
EXACT_IN_A_FLOAT = 2**53


@dataclass(frozen=True)
class Filter:
    """`conversions` are the columns that the condition reads as numbers or times."""

    condition: exp.Expr
    conversions: list[values.Typed]
    near_misses: list[str]


def bind(
    engine: Engine, scan: Scan, where: str, *, time_column: str | None, as_time: Callable[[str], values.Typed]
) -> Filter:
    """Read each column as what it is compared with: `zip = '007'` is about text, and `amount > 7` about numbers."""
    conversions: list[values.Typed] = []

    def converted(typed: values.Typed) -> exp.Expr:
        conversions.append(typed)
        return typed.value

    def read(name: str, use: Use) -> exp.Expr:
        column = scan.columns[name]
        if name == time_column or (use == "time" and column.kind == "text"):
            instant = converted(as_time(name))
            return sql("$t::VARCHAR", t=instant) if use == "text" else instant
        if use == "flag":
            return sql("($x <> 0)", x=converted(values.number(name, column)))
        if use == "text":
            return values.text(column)
        if column.kind == "float":
            return sql(f"CASE WHEN NOT isnan({column.sql}) THEN {column.sql} END")
        if column.kind != "text":
            return exp.column(column.sql)
        if use == "long integer":
            return sql("TRY_CAST($x AS HUGEINT)", x=values.text(column))
        if use == "number" or values.is_numeric(engine, scan.view, column):
            return converted(values.number(name, column))
        return values.text(column)

    condition = exp.paren(grammar.parse_where(where))
    references = [(node, grammar.column_name(node)) for node in condition.find_all(exp.Column)]
    misses = [miss for node, name in references if (miss := _near_miss(engine, scan, node, name))]
    for node, name, use in [
        (node, name, _use(node, scan.columns[name].kind, name == time_column)) for node, name in references
    ]:
        node.replace(read(name, use).copy())
    try:
        (kind,) = engine.types(select({"passes": condition}).from_(scan.view)).values()
    except duckdb.Error as error:
        raise InputError(f"{scan.label}: the filter {quoted(where)} cannot be applied: {first_line(error)}.") from error
    if kind != "BOOLEAN":
        raise InputError(f"{scan.label}: the filter {quoted(where)} is not a condition. Compare it with something.")
    return Filter(condition, conversions, misses)


def _near_miss(engine: Engine, scan: Scan, node: exp.Column, name: str) -> str | None:
    column, parent = scan.columns[name], node.parent
    if column.kind != "text" or not isinstance(parent, grammar.EQUALITIES):
        return None
    words = [
        each.name for each in parent.iter_expressions() if each.is_string and each.name.lower() != each.name.upper()
    ]
    query = f"""SELECT min(word) FROM (SELECT DISTINCT $text AS word FROM {scan.view})
                WHERE list_contains($lowered, lower(word)) AND NOT list_contains($words, word)"""
    found = words and engine.value(
        sql(query, text=values.text(column), words=words, lowered=[w.lower() for w in words])
    )
    return f"{quoted(found)} in {quoted(name)}" if found else None


def _use(column: exp.Column, kind: str, is_time: bool) -> Use:
    node: exp.Expr = column
    while isinstance(node.parent, exp.Paren):
        node = node.parent
    parent = node.parent
    if parent is None or isinstance(parent, grammar.LOGIC):
        return "flag"
    if isinstance(parent, grammar.TEXT_FUNCTIONS):
        return "text"
    if isinstance(parent, grammar.TIME_FUNCTIONS) or (isinstance(parent, exp.Cast) and _is_time(parent)):
        return "time"
    others = [other.unnest() for other in parent.iter_expressions() if other is not node]
    if any(isinstance(other, exp.Interval) or _is_time(other) for other in others):
        return "time"
    if isinstance(parent, grammar.NUMBER_FUNCTIONS):
        return "number"
    if not isinstance(parent, (*grammar.EQUALITIES, *grammar.ORDERINGS, exp.Is)):
        return "unknown"
    if any(isinstance(other, exp.Boolean) for other in others):
        return "flag"
    if numbers := [float(other.sql()) for other in others if other.is_number]:
        return "long integer" if max(map(abs, numbers)) >= EXACT_IN_A_FLOAT else "number"
    strings = [other.name for other in others if other.is_string]
    if not strings or kind != "text" or is_time:
        return "unknown"
    if all(DATE.fullmatch(string) for string in strings):
        return "time"
    ordered = isinstance(parent, grammar.ORDERINGS)
    return "number" if ordered and all(NUMBER.fullmatch(string) for string in strings) else "text"


def _is_time(node: exp.Expr) -> bool:
    return isinstance(node, exp.Cast) and node.to.is_type(*exp.DataType.TEMPORAL_TYPES)
