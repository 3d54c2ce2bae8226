"""A row condition in SQL, where it is plain enough to mean the same as in pandas."""

import ast
import math
from collections.abc import Mapping, Sequence

from sqlglot import exp

from liftsift.engine import sql
from liftsift.tasks.validate.expectations.typed_rows import EXACT_IN_A_FLOAT, Field, Sort

SIGNS = {ast.Eq: "=", ast.NotEq: "=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


def is_comparable(sort: Sort, value: object) -> bool:
    if isinstance(value, bool):
        return sort == "flag"
    if isinstance(value, int | float):
        return sort == "number" and abs(value) < EXACT_IN_A_FLOAT and not math.isnan(value)
    return sort == "text" and isinstance(value, str) and "\0" not in value


def among(column: str, members: Sequence[str | float]) -> exp.Expr:
    listed = [sql("$x", x=each) for each in members]
    return (
        sql("coalesce($test, FALSE)", test=sql(column).isin(*listed)) if listed else sql(f"{column} IS NULL AND FALSE")
    )


def as_sql(node: ast.expr, fields: Mapping[str, Field]) -> exp.Expr | None:
    """As in pandas, a comparison with a missing value is false, and so its opposite is true."""
    match node:
        case ast.BoolOp(operator, parts):
            tests = [test for part in parts if (test := as_sql(part, fields))]
            return (
                (exp.and_ if isinstance(operator, ast.And) else exp.or_)(*tests) if len(tests) == len(parts) else None
            )
        case ast.UnaryOp(ast.Not() | ast.Invert(), part):
            return _opposite(as_sql(part, fields))
        case ast.Call(ast.Attribute(ast.Name(name), "isnull" | "isna"), [], []):
            return sql(f"{name} IS NULL")
        case ast.Call(ast.Attribute(ast.Name(name), "notnull" | "notna"), [], []):
            return sql(f"{name} IS NOT NULL")
        case ast.Call(ast.Attribute(ast.Name(name), "isin"), [members], []):
            return _compared(name, ast.In(), members, fields)
        case ast.Compare(ast.Name(name), [operator], [other]):
            test = _compared(name, operator, other, fields)
            return _opposite(test) if isinstance(operator, ast.NotEq | ast.NotIn) else test
    return None


def _opposite(test: exp.Expr | None) -> exp.Expr | None:
    return exp.not_(test) if test else None


def _compared(name: str, operator: ast.cmpop, other: ast.expr, fields: Mapping[str, Field]) -> exp.Expr | None:
    sort, sign = fields[name].sort, SIGNS.get(type(operator))
    if isinstance(other, ast.Name):
        is_alike = sort == fields[other.id].sort and sort in ("number", "text", "time", "instant")
        return sql(f"coalesce({name} {sign} {other.id}, FALSE)") if sign and is_alike else None
    try:
        value = ast.literal_eval(other)
    except ValueError:
        return None
    if isinstance(operator, ast.In | ast.NotIn) and isinstance(value, list | tuple):
        return among(name, value) if all(is_comparable(sort, each) for each in value) else None
    return sql(f"coalesce({name} {sign} $x, FALSE)", x=value) if sign and is_comparable(sort, value) else None
