"""Translates DuckDB SQL to Spark SQL, for the constructs that are known to mean the same in both."""

import re

from sqlglot import exp

DIALECT = "spark"
RENAMED = {"fsum": exp.Sum, "favg": exp.Avg}
NAMES: dict[type, str] = {
    exp.LogicalOr: "bool_or",
    exp.LogicalAnd: "bool_and",
    exp.VariancePop: "var_pop",
    exp.StddevPop: "stddev_pop",
}
NUMBERS = (exp.DType.DOUBLE, exp.DType.FLOAT, exp.DType.BIGINT, exp.DType.INT, exp.DType.SMALLINT, exp.DType.TINYINT)
SHARED = (
    *(exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null, exp.Paren, exp.DataType),
    *(exp.Add, exp.Sub, exp.Mul, exp.Div, exp.IntDiv, exp.Mod, exp.Neg, exp.Abs, exp.Ln, exp.Exp, exp.Pow),
    *(exp.And, exp.Or, exp.Not, exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.NullSafeEQ, exp.Is, exp.In),
    *(exp.Between, exp.Case, exp.If, exp.Coalesce, exp.Nullif, exp.Least, exp.Greatest),
)
OVER_ROWS = (
    *(exp.Window, exp.RowNumber, exp.Filter, exp.Where, exp.Distinct, exp.Star),
    *(exp.Query, exp.Alias, exp.Group, exp.Order, exp.Ordered),
)


def with_plain_sums(node: exp.Expr) -> exp.Expr:
    """Spark has no compensated sums."""
    for call in reversed(list(node.find_all(exp.Anonymous))):
        if _is_renamed(call):
            call.replace(RENAMED[call.name.lower()](this=call.expressions[0]))
    return node


def is_shared(node: exp.Expr) -> bool:
    """Anything to do with text, times or parsing is not."""
    if type(node) is exp.Cast:
        return node.to.this in NUMBERS or isinstance(node.this, exp.Null)
    return type(node) in SHARED


def clauses_of(query: exp.Expr) -> set[str]:
    return {name for name, clause in query.args.items() if clause}


def kind_of(call: exp.Expr) -> str:
    """A function's name in DuckDB, if it is one that chunks' answers are merged for."""
    return call.name.lower() if isinstance(call, exp.Anonymous) else NAMES.get(type(call), call.key)


def aggregates_in(node: exp.Expr) -> list[exp.Expr]:
    return [each for each in node.walk() if isinstance(each, exp.AggFunc) or _is_renamed(each)]


def is_row_wise(query: exp.Select, *clauses: str) -> bool:
    """Whether each row of its source is taken by itself, but for these clauses."""
    own = [*query.expressions, *filter(None, [query.args.get("where")])]
    is_plain = not any(aggregates_in(each) or each.find(exp.Window) for each in own)
    return is_plain and clauses_of(query) <= {"expressions", "from_", "where", *clauses}


def row_wise(node: exp.Expr) -> list[exp.Expr]:
    """The largest parts of a clause that each depend on one row alone. Subqueries are left out."""
    if isinstance(node, exp.Query | exp.Identifier | exp.Star):
        return []
    if not (node.find(*OVER_ROWS) or aggregates_in(node)):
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
    return node


def _is_renamed(node: exp.Expr) -> bool:
    return isinstance(node, exp.Anonymous) and node.name.lower() in RENAMED


def _call(name: str, *arguments: exp.Expr) -> exp.Expr:
    return exp.Anonymous(this=name, expressions=list(arguments))
