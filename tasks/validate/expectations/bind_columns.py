"""From a spec's expectation to the one that Great Expectations is asked, about columns under liftsift's own names."""

import ast
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any
from zoneinfo import ZoneInfo

from liftsift.engine import sql
from liftsift.errors import suggestion
from liftsift.formatting import quoted
from liftsift.spec import Expectation
from liftsift.spec.expectations.known_types import CONDITION, KINDS
from liftsift.spec.expectations.row_conditions import columns_in, is_text
from liftsift.tasks.validate.expectations.typed_rows import Field, Rows, Shape, Sort, UnfitError, Use

FLAGS = {"true": 1, "false": 0}


@dataclass(frozen=True)
class Question:
    type: str
    arguments: dict[str, Any]
    shape: Shape


def question_of(expectation: Expectation, rows: Rows) -> Question:
    """Raises UnfitError for a column that is missing, or whose values are not what it needs."""
    for name in expectation.named:
        if name not in rows.scan.columns:
            hint = suggestion(name, rows.header, what="columns")
            raise UnfitError(f"there is no column {quoted(name)}. {hint}")
    subjects = {
        f"s{place}": rows.field(name, _use(expectation, rows, place)) for place, name in enumerate(expectation.subjects)
    }
    sorts = [field.sort for field in subjects.values()]
    arguments = {key: value for key, value in expectation.arguments.items() if key not in CONDITION}
    names = iter(subjects)
    arguments |= {key: next(names) for key in ("column", "column_A", "column_B") if key in arguments}
    arguments |= {"column_list": list(names)} if "column_list" in arguments else {}
    for key in arguments.keys() & {"min_value", "max_value"}:
        arguments[key] = _moment(arguments[key], sorts[0], rows.timezone) if sorts else arguments[key]
    if not expectation.exported and (members := arguments.get("value_set")) and sorts:
        arguments["value_set"] = [_member(each, sorts[0], rows.timezone) for each in members]
    if not expectation.exported and (pairs := arguments.get("value_pairs_set")) and sorts:
        arguments["value_pairs_set"] = [
            [_member(each, sort, rows.timezone) for each, sort in zip(pair, sorts, strict=True)] for pair in pairs
        ]
    subjects = subjects or {"s0": Field(sql("file"), "number")}
    condition, chosen_by = _bound(expectation.condition, rows)
    shape = Shape(subjects | chosen_by, list(subjects), condition, rows.timezone)
    if "like_pattern" in expectation.type and expectation.type in KINDS:
        return Question(expectation.type.replace("like_pattern", "regex"), _as_regexes(arguments), shape)
    return Question(expectation.type, arguments, shape)


def _use(expectation: Expectation, rows: Rows, place: int) -> Use:
    """A column of text is read as what it is compared with."""
    if bounds := [each for each in (expectation.min_value, expectation.max_value) if isinstance(each, str)]:
        return "instant" if datetime.fromisoformat(bounds[0]).tzinfo else "time"
    categories = (expectation.partition_object or {}).get("values")
    listed = [pair[place] for pair in expectation.value_pairs_set or ()] or expectation.value_set or categories
    members = [each for each in listed if each is not None] if isinstance(listed, list) else []
    texts = [each for each in members if isinstance(each, str)]
    if not texts or rows.scan.columns[expectation.subjects[place]].kind != "text":
        return expectation.kind.reading
    is_lenient = not (expectation.exported or categories)
    return "order" if is_lenient and all(_number(each) is not None for each in texts) else "text"


def _number(text: str) -> float | None:
    """One like 007 is only text."""
    if re.fullmatch(r"[+-]?(0|[1-9]\d{0,99})", text):
        return int(text)
    if re.fullmatch(r"[+-]?((0|[1-9]\d*)\.?\d*|\.\d+)([eE][+-]?\d+)?", text) and not re.match(r"[+-]?0\d", text):
        return float(text)
    return FLAGS.get(text.lower())


def _member(given: object, sort: Sort, timezone: str) -> object:
    """YAML leaves a set's members as text, so they take the column's type."""
    if not isinstance(given, str) or sort == "text":
        return given
    if sort in ("date", "time", "instant"):
        return _moment(given, sort, timezone)
    number = _number(given)
    return given if number is None else bool(number) if sort == "flag" and number in (0, 1) else number


def _moment(given: object, sort: Sort, timezone: str) -> object:
    """pandas compares neither dates with times, nor times that have a zone with those that have none."""
    if not isinstance(given, str) or sort not in ("date", "time", "instant"):
        return given
    with suppress(ValueError):
        moment, zone = datetime.fromisoformat(given), ZoneInfo(timezone)
        moment = moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)
        if sort == "date" and moment.time() == time():
            return date(moment.year, moment.month, moment.day)
        return moment if sort == "instant" else moment.replace(tzinfo=None)
    return given


def _bound(condition: ast.expr | None, rows: Rows) -> tuple[ast.expr | None, dict[str, Field]]:
    if condition is None:
        return None, {}
    as_text = {id(column) for node in ast.walk(condition) for column in _taken_for_text(node)}
    fields: dict[str, Field] = {}
    for column in columns_in(condition):
        is_written = id(column) in as_text and rows.scan.columns[column.id].kind == "text"
        fields[name := f"c{len(fields)}"] = rows.field(column.id, "text" if is_written else "any")
        column.id = name
    return condition, fields


def _taken_for_text(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.Compare(left, _, others) if any(map(is_text, [left, *others])):
            return [left, *others]
        case ast.Call(ast.Attribute(owner), given) if any(map(is_text, given)):
            return [owner]
        case ast.Attribute(owner, "str"):
            return [owner]
    return []


def _as_regexes(arguments: dict[str, Any]) -> dict[str, Any]:
    """The library leaves LIKE to databases. This is the standard's, which heeds case."""
    escape = arguments.pop("escape", None)
    tokens = re.compile(f"{re.escape(escape)}.|." if escape else ".", re.DOTALL).findall

    def regex(pattern: str) -> str:
        parts = [{"%": ".*", "_": "."}.get(token, re.escape(token[-1])) for token in tokens(pattern)]
        return rf"(?s)^{''.join(parts)}\Z"

    if "like_pattern" in arguments:
        return {"regex": regex(arguments.pop("like_pattern")), **arguments}
    return {"regex_list": list(map(regex, arguments.pop("like_pattern_list"))), **arguments}
