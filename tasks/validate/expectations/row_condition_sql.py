"""Translate an expectation's row condition from pandas to SQL, where it is simple enough to mean the same in both."""

import ast
import math
from collections.abc import Mapping, Sequence

from sqlglot import exp

from liftsift.engine import sql
from liftsift.tasks.validate.expectations.typed_rows import MAX_EXACT_FLOAT, TypedColumn, ValueType

# `!=` is translated as `=` and then negated, so that it is true of a missing value, as in pandas.
SQL_OPERATORS = {ast.Eq: "=", ast.NotEq: "=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


def is_comparable(value_type: ValueType, value: object) -> bool:
    """Return whether SQL and pandas agree when they compare a column of this type with a literal value."""
    if isinstance(value, bool):
        return value_type == "flag"
    if isinstance(value, int | float):
        return value_type == "number" and abs(value) < MAX_EXACT_FLOAT and not math.isnan(value)
    return value_type == "text" and isinstance(value, str) and "\0" not in value


def is_in_sql(column: str, members: Sequence[str | float]) -> exp.Expr:
    """Return SQL for `column IN (members)` that is false, never NULL, for a missing value or an empty list."""
    if not members:
        return sql(f"{column} IS NULL AND FALSE")
    return sql("coalesce($test, FALSE)", test=sql(column).isin(*(sql("$x", x=member) for member in members)))


def condition_to_sql(node: ast.expr, columns: Mapping[str, TypedColumn]) -> exp.Expr | None:
    """Return a row condition as SQL, or None if any part of it has no sure translation.

    As in pandas, a comparison with a missing value is false, and so its negation is true.
    """
    match node:
        case ast.BoolOp(operator, operands):
            tests = [test for operand in operands if (test := condition_to_sql(operand, columns))]
            if len(tests) < len(operands):
                return None
            return exp.and_(*tests) if isinstance(operator, ast.And) else exp.or_(*tests)
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return _negate(condition_to_sql(operand, columns))
        case ast.Call(ast.Attribute(ast.Name(name), "isnull" | "isna"), [], []):
            return sql(f"{name} IS NULL")
        case ast.Call(ast.Attribute(ast.Name(name), "notnull" | "notna"), [], []):
            return sql(f"{name} IS NOT NULL")
        case ast.Call(ast.Attribute(ast.Name(name), "isin"), [members], []):
            return _comparison_to_sql(name, ast.In(), members, columns)
        case ast.Compare(ast.Name(name), [operator], [other]):
            test = _comparison_to_sql(name, operator, other, columns)
            return _negate(test) if isinstance(operator, ast.NotEq | ast.NotIn) else test
    return None


def _negate(test: exp.Expr | None) -> exp.Expr | None:
    return exp.not_(test) if test else None


def _comparison_to_sql(
    name: str, operator: ast.cmpop, other: ast.expr, columns: Mapping[str, TypedColumn]
) -> exp.Expr | None:
    """Return SQL that compares a column with another column, a literal or a list, or None if pandas might disagree.

    For `!=` and `not in` it returns the positive test, which the caller negates.
    """
    value_type, sign = columns[name].type, SQL_OPERATORS.get(type(operator))
    if isinstance(other, ast.Name):
        same_type = value_type == columns[other.id].type and value_type in ("number", "text", "time", "instant")
        return sql(f"coalesce({name} {sign} {other.id}, FALSE)") if sign and same_type else None
    try:
        value = ast.literal_eval(other)
    except ValueError:
        return None
    if isinstance(operator, ast.In | ast.NotIn) and isinstance(value, list | tuple):
        return is_in_sql(name, value) if all(is_comparable(value_type, member) for member in value) else None
    return sql(f"coalesce({name} {sign} $x, FALSE)", x=value) if sign and is_comparable(value_type, value) else None
