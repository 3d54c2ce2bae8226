"""From DuckDB's SQL to Spark's, for the parts of it that are known to mean the same in both."""

import re

from sqlglot import exp

DIALECT = "spark"
RENAMED = {"fsum": exp.Sum, "favg": exp.Avg}
NUMBERS = (exp.DType.DOUBLE, exp.DType.FLOAT, exp.DType.BIGINT, exp.DType.INT, exp.DType.SMALLINT, exp.DType.TINYINT)
SHARED = (
    *(exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null, exp.Paren, exp.DataType),
    *(exp.Add, exp.Sub, exp.Mul, exp.Div, exp.IntDiv, exp.Mod, exp.Neg, exp.Abs, exp.Ln, exp.Exp, exp.Pow),
    *(exp.And, exp.Or, exp.Not, exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.NullSafeEQ, exp.Is, exp.In),
    *(exp.Between, exp.Case, exp.If, exp.Coalesce, exp.Nullif, exp.Least, exp.Greatest),
)
OVER_ROWS = (
    *(exp.AggFunc, exp.Window, exp.RowNumber, exp.Filter, exp.Where, exp.Distinct, exp.Star),
    *(exp.Query, exp.Alias, exp.Group, exp.Order, exp.Ordered),
)


def with_plain_sums(node: exp.Expr) -> exp.Expr:
    """Spark has no compensated sums."""
    for call in reversed(list(node.find_all(exp.Anonymous))):
        if call.name.lower() in RENAMED:
            call.replace(RENAMED[call.name.lower()](this=call.expressions[0]))
    return node


def is_shared(node: exp.Expr) -> bool:
    """Anything to do with text, times or parsing is not."""
    if type(node) is exp.Cast:
        return node.to.this in NUMBERS or isinstance(node.this, exp.Null)
    return type(node) in SHARED or _is_hash(node)


def row_wise(node: exp.Expr) -> list[exp.Expr]:
    """The largest parts of a clause that each depend on one row alone. Subqueries are left out."""
    if isinstance(node, exp.Query | exp.Identifier | exp.Star):
        return []
    if not node.find(*OVER_ROWS):
        return [node]
    return [part for child in node.iter_expressions() for part in row_wise(child)]


def as_spark(query: exp.Expr) -> str:
    """The query is changed in place."""
    for node in reversed(list(query.walk())):
        if (other := _translated(node)) is not node:
            node.replace(other)
    return query.sql(DIALECT, identify=True, copy=False)


def _translated(node: exp.Expr) -> exp.Expr:
    if isinstance(node, exp.Literal) and node.is_string and not re.fullmatch(r"[\w .+-]*", node.name, re.ASCII):
        # In hexadecimal, no text can be taken for an escape or a variable.
        return exp.cast(exp.HexString(this=node.name.encode().hex()), "TEXT")
    if isinstance(node, exp.Div):
        return _call("try_divide", node.this, node.expression)
    if isinstance(node, exp.Window) and not (node.args.get("partition_by") or node.args.get("order")):
        return _call("monotonically_increasing_id") if isinstance(node.this, exp.RowNumber) else node
    if _is_hash(node):
        # Spark's hash passes over a NULL, and has a sign.
        parts = [part for each in node.expressions for part in (each.copy(), exp.paren(each).is_(exp.null()))]
        hashed = _call("shiftrightunsigned", _call("xxhash64", *parts), exp.convert(1))
        return exp.cast(hashed, "DECIMAL(38, 0)") if isinstance(node.parent, exp.Sum) else hashed
    return node


def _is_hash(node: exp.Expr) -> bool:
    return isinstance(node, exp.Anonymous) and node.name.lower() == "hash"


def _call(name: str, *arguments: exp.Expr) -> exp.Expr:
    return exp.Anonymous(this=name, expressions=list(arguments))
