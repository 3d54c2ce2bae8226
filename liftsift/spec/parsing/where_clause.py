"""A `where`: one SQL condition over the columns of its own source, and nothing else."""

import re
from typing import Annotated
from unicodedata import normalize

import sqlglot
from pydantic import AfterValidator, BeforeValidator
from sqlglot import exp
from sqlglot.dialects import DuckDB
from sqlglot.errors import SqlglotError

from liftsift.formatting import quoted
from liftsift.spec.parsing.dotted_paths import path_of
from liftsift.spec.parsing.field_types import as_text

LONGEST = 100_000
TEXT_FUNCTIONS = (
    *(exp.Like, exp.ILike, exp.RegexpLike, exp.RegexpFullMatch, exp.StartsWith, exp.EndsWith, exp.Contains),
    *(exp.Lower, exp.Upper, exp.Trim, exp.Length, exp.Substring, exp.Left, exp.Right, exp.Replace, exp.DPipe),
)
NUMBER_FUNCTIONS = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.Neg, exp.Abs, exp.Round, exp.Floor, exp.Ceil)
TIME_FUNCTIONS = (exp.Extract, exp.Year, exp.Month, exp.Day, exp.Hour, exp.DayOfWeek, exp.DayOfWeekIso)
EQUALITIES = (exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ, exp.In)
ORDERINGS = (exp.GT, exp.GTE, exp.LT, exp.LTE, exp.Between)
LOGIC = (exp.And, exp.Or, exp.Not)
ALLOWED = (
    *(*TEXT_FUNCTIONS, *NUMBER_FUNCTIONS, *TIME_FUNCTIONS, *EQUALITIES, *ORDERINGS, *LOGIC),
    *(exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null, exp.Paren, exp.Is, exp.Escape, exp.Var),
    *(exp.Case, exp.If, exp.Coalesce, exp.Nullif, exp.Cast, exp.DataType, exp.DataTypeParam, exp.Interval),
)


def parse_where(text: str) -> exp.Expr:
    """Parse a condition or a new column, or raise ValueError.

    Subqueries, file access and second statements have no allowed form.
    """
    if len(text) > LONGEST:
        raise ValueError(f"a filter can have at most {LONGEST:,} characters.")
    try:
        # Alone, a condition on a column such as `release` would be taken for a command.
        statements = list(filter(None, sqlglot.parse(f"SELECT 1 WHERE {normalize('NFC', text)}", dialect="duckdb")))
    except (SqlglotError, RecursionError):
        hint = " Put a name that has a $ in double quotes." * ("$" in text)
        raise ValueError(f"{quoted(text)} is not a SQL condition such as status = 'paid'.{hint}") from None
    if [{key for key, part in each.args.items() if part} for each in statements] != [{"expressions", "where"}]:
        raise ValueError(f"{quoted(text)} must be one condition, such as status = 'paid'.")
    condition: exp.Expr = statements[0].args["where"].this.pop().transform(_as_column)
    for node in condition.walk():
        if not isinstance(node, ALLOWED):
            hint = " Put a name that has a $ in double quotes." * bool(node.find(exp.Placeholder, exp.Parameter))
            raise ValueError(
                f"{quoted(node.sql('duckdb'))} cannot be used in a filter, "
                f"which compares its own source's columns using operators and simple functions.{hint}"
            )
    return condition


def _as_column(node: exp.Expr) -> exp.Expr:
    """SQL has room for only four steps in a column's name."""
    if not (isinstance(node, exp.Dot) and isinstance(node.expression, exp.Identifier)):
        return node
    start = _as_column(node.this)
    if not isinstance(start, exp.Column):
        return node
    return exp.column(f"{column_name(start)}.{path_of([node.expression.name])}", quoted=True)


def column_name(column: exp.Column) -> str:
    """A filter has no tables, so the dots in a.b.c belong to the column's name or path."""
    return path_of(part.name for part in column.parts) if column.table else column.name


def where_columns(text: str) -> list[str]:
    return [column_name(column) for column in parse_where(text).find_all(exp.Column)]


def narrowed(where: str | None, column: str, *values: object, among: bool = True) -> str:
    """A filter that also asks for a column to be `among` some values, or not to be."""
    is_plain = re.fullmatch(r"[a-z]\w*", column, re.IGNORECASE) and column.upper() not in DuckDB.Tokenizer.KEYWORDS
    own = exp.column(column, quoted=not is_plain)
    tests = [(own.eq if among else own.neq)(exp.convert(value)) for value in values]
    return exp.and_(*([parse_where(where)] if where else []), (exp.or_ if among else exp.and_)(*tests)).sql("duckdb")


def _checked(text: str) -> str:
    parse_where(text)
    return text


Where = Annotated[str, AfterValidator(_checked)]
Expression = Annotated[Where, BeforeValidator(as_text)]
