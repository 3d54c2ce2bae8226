"""Bind an expectation to a source: give its columns internal names and types, and convert its arguments to match."""

import ast
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any
from zoneinfo import ZoneInfo

from liftsift.engine import sql
from liftsift.errors import suggest_name
from liftsift.formatting import quote
from liftsift.spec import Expectation
from liftsift.spec.expectations.known_types import CONDITION, EXPECTATION_TYPES
from liftsift.spec.expectations.row_conditions import columns_in, is_text
from liftsift.tasks.validate.expectations.typed_rows import (
    FrameLayout,
    ReadAs,
    SourceRows,
    TypedColumn,
    UnsuitableDataError,
    ValueType,
)

BOOLEAN_WORDS = {"true": 1, "false": 0}
TIME_TYPES = ("date", "time", "instant")


@dataclass(frozen=True)
class BoundExpectation:
    """An expectation as Great Expectations is given it, with the layout of the data frame that it runs on.

    The columns that it tests are named s0, s1 and so on, and those in its row condition c0, c1 and so on.
    """

    type: str
    arguments: dict[str, Any]
    layout: FrameLayout


def bind_expectation(expectation: Expectation, rows: SourceRows) -> BoundExpectation:
    """Return the expectation in terms of a source's typed columns.

    Raises UnsuitableDataError if a column is missing, or its values cannot be read as the expectation needs.
    """
    for name in expectation.named:
        if name not in rows.scan.columns:
            hint = suggest_name(name, rows.header, what="columns")
            raise UnsuitableDataError(f"there is no column {quote(name)}. {hint}")
    tested = {
        f"s{position}": rows.typed_column(name, _choose_read_as(expectation, rows, position))
        for position, name in enumerate(expectation.subjects)
    }
    arguments = _bind_arguments(expectation, tested, rows.timezone)
    # An expectation about the whole table still needs one column, to count its rows.
    tested = tested or {"s0": TypedColumn(sql("file"), "number")}
    condition, condition_columns = _bind_condition(expectation.condition, rows)
    layout = FrameLayout(tested | condition_columns, list(tested), condition, rows.timezone)
    if "like_pattern" in expectation.type and expectation.type in EXPECTATION_TYPES:
        return BoundExpectation(expectation.type.replace("like_pattern", "regex"), _like_to_regex(arguments), layout)
    return BoundExpectation(expectation.type, arguments, layout)


def _bind_arguments(expectation: Expectation, tested: dict[str, TypedColumn], timezone: str) -> dict[str, Any]:
    """Return the arguments with the tested columns' internal names, and bounds and sets in those columns' types."""
    arguments = {key: value for key, value in expectation.arguments.items() if key not in CONDITION}
    names = iter(tested)
    for key in ("column", "column_A", "column_B"):
        if key in arguments:
            arguments[key] = next(names)
    if "column_list" in arguments:
        arguments["column_list"] = list(names)
    if not (types := [column.type for column in tested.values()]):
        return arguments
    for key in arguments.keys() & {"min_value", "max_value"}:
        arguments[key] = _convert_timestamp(arguments[key], types[0], timezone)
    # An exported suite is JSON, whose sets already have the types that were meant.
    if not expectation.exported:
        if members := arguments.get("value_set"):
            arguments["value_set"] = [_convert_member(member, types[0], timezone) for member in members]
        if pairs := arguments.get("value_pairs_set"):
            arguments["value_pairs_set"] = [
                [_convert_member(member, value_type, timezone) for member, value_type in zip(pair, types, strict=True)]
                for pair in pairs
            ]
    return arguments


def _choose_read_as(expectation: Expectation, rows: SourceRows, position: int) -> ReadAs:
    """Return how to read the tested column at a position. Text is read as the type that it is compared with."""
    if bounds := [bound for bound in (expectation.min_value, expectation.max_value) if isinstance(bound, str)]:
        return "instant" if datetime.fromisoformat(bounds[0]).tzinfo else "time"
    categories = (expectation.partition_object or {}).get("values")
    members = [pair[position] for pair in expectation.value_pairs_set or ()] or expectation.value_set or categories
    texts = [member for member in members if isinstance(member, str)] if isinstance(members, list) else []
    if not texts or rows.scan.columns[expectation.subjects[position]].kind != "text":
        return expectation.kind.reading
    may_be_numbers = not (expectation.exported or categories)
    return "order" if may_be_numbers and all(_parse_number(text) is not None for text in texts) else "text"


def _parse_number(text: str) -> float | None:
    """Return the number that text spells, with true as 1 and false as 0, or None. A code such as 007 is no number."""
    if re.fullmatch(r"[+-]?(0|[1-9]\d{0,99})", text):
        return int(text)
    if re.fullmatch(r"[+-]?((0|[1-9]\d*)\.?\d*|\.\d+)([eE][+-]?\d+)?", text) and not re.match(r"[+-]?0\d", text):
        return float(text)
    return BOOLEAN_WORDS.get(text.lower())


def _convert_member(member: object, value_type: ValueType, timezone: str) -> object:
    """Convert a member of a value set to its column's type, if it can be. The spec's YAML leaves members as text."""
    if not isinstance(member, str) or value_type == "text":
        return member
    if value_type in TIME_TYPES:
        return _convert_timestamp(member, value_type, timezone)
    if (number := _parse_number(member)) is None:
        return member
    return bool(number) if value_type == "flag" and number in (0, 1) else number


def _convert_timestamp(value: object, value_type: ValueType, timezone: str) -> object:
    """Convert ISO 8601 text to its column's kind of time, and return anything else unchanged.

    pandas cannot compare dates with timestamps, or timestamps that have a time zone with those that have none.
    """
    if not isinstance(value, str) or value_type not in TIME_TYPES:
        return value
    with suppress(ValueError):
        timestamp, zone = datetime.fromisoformat(value), ZoneInfo(timezone)
        timestamp = timestamp.astimezone(zone) if timestamp.tzinfo else timestamp.replace(tzinfo=zone)
        if value_type == "date" and timestamp.time() == time():
            return date(timestamp.year, timestamp.month, timestamp.day)
        return timestamp if value_type == "instant" else timestamp.replace(tzinfo=None)
    return value


def _bind_condition(condition: ast.expr | None, rows: SourceRows) -> tuple[ast.expr | None, dict[str, TypedColumn]]:
    """Rename the columns of a row condition in place, to c0, c1 and so on. Return it with those typed columns."""
    if condition is None:
        return None, {}
    used_as_text = {id(operand) for node in ast.walk(condition) for operand in _find_text_operands(node)}
    columns: dict[str, TypedColumn] = {}
    for reference in columns_in(condition):
        keep_as_text = id(reference) in used_as_text and rows.scan.columns[reference.id].kind == "text"
        name = f"c{len(columns)}"
        columns[name] = rows.typed_column(reference.id, "text" if keep_as_text else "any")
        reference.id = name
    return condition, columns


def _find_text_operands(node: ast.AST) -> list[ast.expr]:
    """Return the operands that a node treats as text: by comparing them with text, or through the `.str` accessor."""
    match node:
        case ast.Compare(left, _, others) if any(map(is_text, [left, *others])):
            return [left, *others]
        case ast.Call(ast.Attribute(operand), arguments) if any(map(is_text, arguments)):
            return [operand]
        case ast.Attribute(operand, "str"):
            return [operand]
    return []


def _like_to_regex(arguments: dict[str, Any]) -> dict[str, Any]:
    """Replace the LIKE patterns among the arguments with regular expressions, case-sensitive as in standard SQL.

    Great Expectations can run LIKE only on a database.
    """
    escape = arguments.pop("escape", None)
    split_tokens = re.compile(f"{re.escape(escape)}.|." if escape else ".", re.DOTALL).findall

    def to_regex(pattern: str) -> str:
        parts = [{"%": ".*", "_": "."}.get(token, re.escape(token[-1])) for token in split_tokens(pattern)]
        return rf"(?s)^{''.join(parts)}\Z"

    if "like_pattern" in arguments:
        return {"regex": to_regex(arguments.pop("like_pattern")), **arguments}
    return {"regex_list": list(map(to_regex, arguments.pop("like_pattern_list"))), **arguments}
