"""Parses an expectation's `row_condition`, in any of its syntaxes, into a syntax tree that can only compare values.

pandas would run any Python that it was given, so it only ever gets text that is generated from this validated tree.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any

from liftsift.formatting import quote

MAX_LENGTH, MAX_DEPTH = 100_000, 110
PANDAS_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`(?P<name>(?:[^`]|``)+)`|(?P<symbol>[&|\n])"""
)
GREAT_EXPECTATIONS_SYNTAX = re.compile(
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


def parse_condition(condition: str | Mapping[str, Any], parser: str | None) -> ast.expr:
    """Parse a row condition into a syntax tree, or raise ValueError if it is malformed or could run code.

    Each `ast.Name` in the tree is a column, under its real name.
    """
    if parser == "spark":
        raise ValueError(
            "row conditions in Spark SQL are not supported. "
            "Write the condition in pandas syntax, with `condition_parser: pandas`."
        )
    try:
        if not isinstance(condition, str):
            tree = _parse_structured(condition)
        elif parser and parser.startswith("great_expectations"):
            tree = _parse_great_expectations_syntax(condition)
        else:
            tree = _parse_pandas_syntax(condition)
        _check_allowed(tree, MAX_DEPTH)
    except (KeyError, TypeError, SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"{quote(condition)} is not a row condition. Write one such as `amount > 0 and plan == 'pro'`."
        ) from None
    return tree


def columns_in(tree: ast.expr) -> list[ast.Name]:
    """Return the nodes of a parsed condition that refer to columns."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name)]


def _parse_structured(condition: Mapping[str, Any]) -> ast.expr:
    """Parse a condition that Great Expectations exported as nested JSON objects. Raise KeyError if it is malformed."""
    match condition["type"]:
        case "pass_through":
            return _parse_pandas_syntax(condition["pass_through_filter"])
        case "and" | "or" if condition["conditions"]:
            operands = [_parse_structured(operand) for operand in condition["conditions"]]
            if len(operands) == 1:
                return operands[0]
            return ast.BoolOp(ast.And() if condition["type"] == "and" else ast.Or(), operands)
        case "nullity":
            return _null_test_node(_column_node(condition["column"]), is_null=condition["is_null"])
        case "comparison":
            column = _column_node(condition["column"])
            return _comparison_node(column, condition["operator"], _literal_node(condition["parameter"]))
        case "column_comparison":
            left, right = condition["column"], condition["other_column"]
            not_null_tests = [_null_test_node(_column_node(side), is_null=False) for side in (left, right)]
            comparison = _comparison_node(_column_node(left), condition["operator"], _column_node(right))
            return ast.BoolOp(ast.And(), [comparison, *not_null_tests])
    raise KeyError


def _parse_great_expectations_syntax(text: str) -> ast.expr:
    """Parse a condition such as `col("amount") > 0` or `col("amount").notNull()`, or raise SyntaxError."""
    match = GREAT_EXPECTATIONS_SYNTAX.fullmatch(text.strip())
    if not match:
        raise SyntaxError
    column = ast.Name(match["column"])
    if not match["operator"]:
        return _null_test_node(column, is_null=False)
    value: str | float
    if not match["number"]:
        value = match["text"]
    elif match["number"].lstrip("+-").isdigit():
        value = int(match["number"])
    else:
        value = float(match["number"])
    return _comparison_node(column, match["operator"], ast.Constant(value))


def _parse_pandas_syntax(text: str) -> ast.expr:
    """Parse a condition in the syntax of `DataFrame.query`, or raise SyntaxError.

    It differs from Python: & and | have the precedence of `and` and `or`, and backticks can quote any column name.
    """
    names_by_placeholder: dict[str, str] = {}

    def to_python(token: re.Match[str]) -> str:
        if token["name"]:
            placeholder = f"_quoted_{len(names_by_placeholder)}_"
            names_by_placeholder[placeholder] = token["name"].replace("``", "`")
            return f" {placeholder} "
        return token["string"] or {"&": " and ", "|": " or ", "\n": " "}[token["symbol"]]

    if len(text) > MAX_LENGTH:
        raise SyntaxError
    tree = ast.parse(PANDAS_TOKEN.sub(to_python, text).strip(), mode="eval").body
    for column in columns_in(tree):
        column.id = names_by_placeholder.get(column.id, column.id)
    return tree


def _column_node(column: Mapping[str, Any]) -> ast.Name:
    """Return the syntax tree of a column that is exported as `{"name": ...}`."""
    return ast.Name(str(column["name"]))


def _literal_node(value: Any) -> ast.expr:
    """Return the syntax tree of a constant, or of a list of constants."""
    return ast.List([ast.Constant(item) for item in value]) if isinstance(value, list) else ast.Constant(value)


def _comparison_node(left: ast.expr, operator: str, right: ast.expr) -> ast.expr:
    """Return the syntax tree of `left <operator> right`."""
    return ast.Compare(left, [OPERATORS[operator]()], [right])


def _null_test_node(column: ast.Name, *, is_null: bool) -> ast.expr:
    """Return the syntax tree of `column.isnull()` or `column.notnull()`."""
    return ast.Call(ast.Attribute(column, "isnull" if is_null else "notnull"), [], [])


def _check_allowed(node: ast.expr, depth_left: int) -> None:
    """Raise ValueError if a tree uses an operation that is not allowed, or RecursionError if it nests too deeply."""
    if depth_left == 0:
        raise RecursionError
    if _is_literal(node):
        return
    for operand in _allowed_operands(node):
        _check_allowed(operand, depth_left - 1)


def _is_literal(node: ast.expr) -> bool:
    """Return whether a node is a constant, or a list or tuple of constants."""
    match node:
        case ast.Constant(str() | int() | float() | None) | ast.UnaryOp(ast.USub(), ast.Constant(int() | float())):
            return True
        case ast.List(members) | ast.Tuple(members):
            return all(map(_is_literal, members))
    return False


def _allowed_operands(node: ast.expr) -> list[ast.expr]:
    """Return the operands of an operation that a row condition may use, or raise ValueError for any other operation."""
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
            if not any(isinstance(side, ast.List | ast.Tuple) or is_text(side) for side in (left, right)):
                return [left, right]
        case ast.Attribute(ast.Attribute(ast.Name(), "dt"), part) if part in TIME_PARTS:
            return []
        case ast.Call(ast.Attribute(receiver, method), arguments, keywords) if all(
            map(_is_literal, [*arguments, *(keyword.value for keyword in keywords)])
        ):
            if method in METHODS:
                return [receiver]
            if method in TEXT_METHODS and isinstance(receiver, ast.Attribute) and receiver.attr == "str":
                return [receiver.value]
    raise ValueError(
        f"a row condition may compare columns, and use arithmetic and methods such as `notna`, `isin` and "
        f"`str.contains`. It may not use {quote(ast.unparse(node))}."
    )


def is_text(node: ast.expr) -> bool:
    """Return whether a node is a string literal, or a non-empty list of them."""
    if isinstance(node, ast.List | ast.Tuple):
        return bool(node.elts) and all(map(is_text, node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)
