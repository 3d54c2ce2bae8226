"""An expectation's `row_condition`, in any of its forms, as a tree that can only compare a row's values.

pandas would run whatever Python it was given, so it is only ever given this tree, written out again.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any

from liftsift.formatting import quoted

LONGEST, DEEPEST = 100_000, 110
TOKENS = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`((?:[^`]|``)+)`|([&|\n])""")
OWN_SYNTAX = re.compile(
    r"""col\("(?P<column>[^"]+)"\)\s*(?:(?i:\.notnull\(\))|(?P<operator>[<>]=?|[=!]=)\s*
        (?:(?P<number>[+-]?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?)|(?:date\()?["'](?P<text>[^"']*)["']\)?))""",
    re.VERBOSE,
)
OPERATORS: dict[str, type[ast.cmpop]] = {
    "==": ast.Eq,
    "!=": ast.NotEq,
    "<": ast.Lt,
    "<=": ast.LtE,
    ">": ast.Gt,
    ">=": ast.GtE,
    "IN": ast.In,
    "NOT_IN": ast.NotIn,
}
METHODS = ("isnull", "isna", "notnull", "notna", "isin", "between", "abs")
TEXT_METHODS = ("contains", "startswith", "endswith", "match", "fullmatch", "len", "lower", "upper", "strip")
TIME_PARTS = ("year", "month", "day", "hour", "minute", "dayofweek", "weekday")


def parse_condition(given: str | Mapping[str, Any], parser: str | None) -> ast.expr:
    """Each `ast.Name` in the tree is a column, under its real name. Raises ValueError."""
    if parser == "spark":
        raise ValueError(
            "Spark's SQL is not run. Write the condition as pandas would, with `condition_parser: pandas`."
        )
    try:
        if not isinstance(given, str):
            tree = _structured(given)
        else:
            tree = _own(given) if (parser or "").startswith("great_expectations") else _pandas(given)
        _check(tree, DEEPEST)
    except (KeyError, TypeError, SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"{quoted(given)} is not a row condition. One is `amount > 0 and plan == 'pro'`.") from None
    return tree


def columns_in(tree: ast.expr) -> list[ast.Name]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name)]


def _structured(given: Mapping[str, Any]) -> ast.expr:
    match given["type"]:
        case "pass_through":
            return _pandas(given["pass_through_filter"])
        case "and" | "or" if given["conditions"]:
            parts = [_structured(each) for each in given["conditions"]]
            return ast.BoolOp(ast.And() if given["type"] == "and" else ast.Or(), parts) if parts[1:] else parts[0]
        case "nullity":
            return _nullity(_named(given["column"]), is_null=given["is_null"])
        case "comparison":
            return _compared(_named(given["column"]), given["operator"], _literal(given["parameter"]))
        case "column_comparison":
            left, right = given["column"], given["other_column"]
            present = [_nullity(_named(each), is_null=False) for each in (left, right)]
            return ast.BoolOp(ast.And(), [_compared(_named(left), given["operator"], _named(right)), *present])
    raise KeyError


def _own(text: str) -> ast.expr:
    if not (found := OWN_SYNTAX.fullmatch(text.strip())):
        raise SyntaxError
    column = ast.Name(found["column"])
    if not found["operator"]:
        return _nullity(column, is_null=False)
    number = found["number"] and (int if found["number"].lstrip("+-").isdigit() else float)(found["number"])
    return _compared(column, found["operator"], ast.Constant(found["text"] if number is None else number))


def _pandas(text: str) -> ast.expr:
    """pandas gives & and | the precedence of `and` and `or`, and takes any name between backticks."""
    names: dict[str, str] = {}

    def plain(token: re.Match[str]) -> str:
        if token[2]:
            names[stand_in := f"_quoted_{len(names)}_"] = token[2].replace("``", "`")
            return f" {stand_in} "
        return token[1] or {"&": " and ", "|": " or ", "\n": " "}[token[3]]

    if len(text) > LONGEST:
        raise SyntaxError
    tree = ast.parse(TOKENS.sub(plain, text).strip(), mode="eval").body
    for column in columns_in(tree):
        column.id = names.get(column.id, column.id)
    return tree


def _named(column: Mapping[str, Any]) -> ast.Name:
    return ast.Name(str(column["name"]))


def _literal(value: Any) -> ast.expr:
    return ast.List([ast.Constant(each) for each in value]) if isinstance(value, list) else ast.Constant(value)


def _compared(left: ast.expr, operator: str, right: ast.expr) -> ast.expr:
    return ast.Compare(left, [OPERATORS[operator]()], [right])


def _nullity(column: ast.Name, *, is_null: bool) -> ast.expr:
    return ast.Call(ast.Attribute(column, "isnull" if is_null else "notnull"), [], [])


def _check(node: ast.expr, depth: int) -> None:
    if not depth:
        raise RecursionError
    for part in [] if _is_literal(node) else _operands(node):
        _check(part, depth - 1)


def _is_literal(node: ast.expr) -> bool:
    match node:
        case ast.Constant(str() | int() | float() | None) | ast.UnaryOp(ast.USub(), ast.Constant(int() | float())):
            return True
        case ast.List(members) | ast.Tuple(members):
            return all(map(_is_literal, members))
    return False


def _operands(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.Name():
            return []
        case ast.BoolOp(values=parts):
            return parts
        case ast.UnaryOp(operand=part):
            return [part]
        case ast.Compare(left, _, others):
            return [left, *others]
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.FloorDiv() | ast.Mod(), right):
            if not any(isinstance(each, ast.List | ast.Tuple) or is_text(each) for each in (left, right)):
                return [left, right]
        case ast.Attribute(ast.Attribute(ast.Name(), "dt"), part) if part in TIME_PARTS:
            return []
        case ast.Call(ast.Attribute(owner, method), given, named) if all(
            map(_is_literal, [*given, *(each.value for each in named)])
        ):
            if method in METHODS:
                return [owner]
            if method in TEXT_METHODS and isinstance(owner, ast.Attribute) and owner.attr == "str":
                return [owner.value]
    raise ValueError(
        f"a row condition may compare columns, and use arithmetic and methods such as `notna`, `isin` and "
        f"`str.contains`. It may not use {quoted(ast.unparse(node))}."
    )


def is_text(node: ast.expr) -> bool:
    """Whether it is a literal text, or a list of them."""
    if isinstance(node, ast.List | ast.Tuple):
        return bool(node.elts) and all(map(is_text, node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)
