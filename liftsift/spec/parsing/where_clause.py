"""Parses and validates `where` filters: single SQL conditions that can read only their own source's columns."""

import re
from functools import lru_cache
from typing import Annotated
from unicodedata import normalize

import sqlglot
from pydantic import AfterValidator, BeforeValidator
from sqlglot import exp
from sqlglot.dialects import DuckDB
from sqlglot.errors import SqlglotError

from liftsift.formatting import quote
from liftsift.spec.parsing.field_types import as_text
from liftsift.spec.parsing.nested_column_paths import join_path

MAX_LENGTH = 100_000
DOLLAR_HINT = " If a column's name contains $, put the name in double quotes."
TEXT_FUNCTIONS = (
    *(exp.Like, exp.ILike, exp.RegexpLike, exp.RegexpFullMatch, exp.StartsWith, exp.EndsWith, exp.Contains),
    *(exp.Lower, exp.Upper, exp.Trim, exp.Length, exp.Substring, exp.Left, exp.Right, exp.Replace, exp.DPipe),
)
NUMBER_FUNCTIONS = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.Neg, exp.Abs, exp.Round, exp.Floor, exp.Ceil)
TIME_FUNCTIONS = (exp.Extract, exp.Year, exp.Month, exp.Day, exp.Hour, exp.DayOfWeek, exp.DayOfWeekIso)
EQUALITIES = (exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ, exp.In)
ORDERINGS = (exp.GT, exp.GTE, exp.LT, exp.LTE, exp.Between)
LOGIC = (exp.And, exp.Or, exp.Not)
ALLOWED_NODES = (
    *(*TEXT_FUNCTIONS, *NUMBER_FUNCTIONS, *TIME_FUNCTIONS, *EQUALITIES, *ORDERINGS, *LOGIC),
    *(exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null, exp.Paren, exp.Is, exp.Escape, exp.Var),
    *(exp.Case, exp.If, exp.Coalesce, exp.Nullif, exp.Cast, exp.DataType, exp.DataTypeParam, exp.Interval),
)


def parse_where(text: str, what: str = "filter", example: str = "status = 'paid'") -> exp.Expr:
    """Parse a SQL filter, or the expression of a derived column, into a syntax tree, or raise ValueError.

    Only the listed operators and functions are allowed, which rules out subqueries, file access and second statements.
    Errors call the text `what`, and give the `example` of a valid one.
    """
    return _parse_once(text, what, example).copy()


@lru_cache(maxsize=4096)
def _parse_once(text: str, what: str, example: str) -> exp.Expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a {what} can have at most {MAX_LENGTH:,} characters.")
    try:
        # Without the SELECT, a condition on a column such as `release` would be parsed as a SQL command.
        parsed = sqlglot.parse(f"SELECT 1 WHERE {normalize('NFC', text)}", dialect="duckdb")
    except (SqlglotError, RecursionError):
        hint = DOLLAR_HINT if "$" in text else ""
        raise ValueError(f"{quote(text)} is not a valid {what}. Write SQL such as {example}.{hint}") from None
    statements = [statement for statement in parsed if statement]
    clauses = {key for statement in statements for key, clause in statement.args.items() if clause}
    if len(statements) != 1 or clauses != {"expressions", "where"}:
        raise ValueError(f"{quote(text)} must be one SQL expression, such as {example}.")
    condition: exp.Expr = statements[0].args["where"].this.pop().transform(_merge_dots_into_column)
    for node in condition.walk():
        if not isinstance(node, ALLOWED_NODES):
            hint = DOLLAR_HINT if node.find(exp.Placeholder, exp.Parameter) else ""
            raise ValueError(
                f"{quote(node.sql('duckdb'))} cannot be used in a {what}. "
                f"A {what} can only use its own source's columns, operators and simple functions.{hint}"
            )
    return condition


def _merge_dots_into_column(node: exp.Expr) -> exp.Expr:
    """Turn a long dotted path into one column node. SQL parses only four dotted parts as a column's name."""
    if not (isinstance(node, exp.Dot) and isinstance(node.expression, exp.Identifier)):
        return node
    start = _merge_dots_into_column(node.this)
    if not isinstance(start, exp.Column):
        return node
    return exp.column(f"{column_name(start)}.{join_path([node.expression.name])}", quoted=True)


def column_name(column: exp.Column) -> str:
    """Return a column node's full name. A filter has no tables, so the dots in a.b.c are part of the name or path."""
    return join_path(part.name for part in column.parts) if column.table else column.name


@lru_cache(maxsize=4096)
def where_columns(text: str) -> tuple[str, ...]:
    """Return the names of the columns that a filter reads, with any repeats."""
    return tuple(column_name(column) for column in parse_where(text).find_all(exp.Column))


def exclude_value(where: str | None, column: str, value: object) -> str:
    """Return a filter extended to leave out the rows with one value of a column, which may be None."""
    test = exp.NullSafeNEQ(this=_column_node(column), expression=exp.convert(value))
    return exp.and_(*([parse_where(where)] if where else []), test).sql("duckdb")


def allow_missing(where: str, column: str) -> str:
    """Return a filter widened to keep the rows that have no value in a column."""
    return exp.or_(parse_where(where), _column_node(column).is_(exp.null())).sql("duckdb")


def column_sql(column: str) -> str:
    """Return a column's name as a filter or a derived column must write it."""
    return _column_node(column).sql("duckdb")


def _column_node(column: str) -> exp.Column:
    is_identifier = re.fullmatch(r"[a-z]\w*", column, re.IGNORECASE)
    return exp.column(column, quoted=not is_identifier or column.upper() in DuckDB.Tokenizer.KEYWORDS)


def add_membership_condition(where: str | None, column: str, *values: object, among: bool = True) -> str:
    """Return a filter extended to require that a column equals one of some values or, if not `among`, none of them."""
    column_node = _column_node(column)
    if among:
        value_test = exp.or_(*(column_node.eq(exp.convert(value)) for value in values))
    else:
        value_test = exp.and_(*(column_node.neq(exp.convert(value)) for value in values))
    conditions = [parse_where(where), value_test] if where else [value_test]
    return exp.and_(*conditions).sql("duckdb")


def _validate_where(text: str) -> str:
    """Return a filter's text unchanged, or raise ValueError if it is not an allowed SQL condition."""
    parse_where(text)
    return text


def _validate_expression(text: str) -> str:
    """Return a derived column's text unchanged, or raise ValueError if it is not an allowed SQL expression."""
    parse_where(text, "derived column", "price * quantity")
    return text


Where = Annotated[str, AfterValidator(_validate_where)]
Expression = Annotated[str, AfterValidator(_validate_expression), BeforeValidator(as_text)]
