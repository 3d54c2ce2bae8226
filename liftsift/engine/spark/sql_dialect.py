"""Translates a query from DuckDB's SQL to Spark's, which then plans and runs all of it.

The two read text, numbers and times differently in many small ways. So an expression on one row that could mean
anything else in Spark becomes a call to a user-defined function (UDF), in which DuckDB evaluates it.
"""

import re
from collections.abc import Callable, Iterator

from sqlglot import exp

from liftsift.engine.spark.type_encoding import Types, decoding_query, encode
from liftsift.engine.sql_builder import as_text

SAME_IN_BOTH = (
    *(exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null, exp.Paren, exp.DataType, exp.Neg),
    *(exp.And, exp.Or, exp.Not, exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.NullSafeEQ, exp.Is, exp.In),
    *(exp.Between, exp.Case, exp.If, exp.Coalesce, exp.Nullif),
)
PLAIN_TYPES = re.compile(r"BOOLEAN|(TINY|SMALL|BIG)INT|INTEGER|DOUBLE|VARCHAR|DATE|TIMESTAMP( WITH TIME ZONE)?")
INTEGER_TYPES = re.compile(r"BOOLEAN|(TINY|SMALL|BIG)INT|INT(EGER)?")
NOT_ON_ONE_ROW = (
    *(exp.AggFunc, exp.Window, exp.RowNumber, exp.Filter, exp.Where, exp.Having, exp.Distinct, exp.Star),
    *(exp.Query, exp.Alias, exp.Group, exp.Order, exp.Ordered, exp.Explode),
)
# Spark has no compensated sums.
PLAIN_AGGREGATES = {"fsum": exp.Sum, "favg": exp.Avg}

DefineUdf = Callable[[str, str], str]
"""Makes a UDF from a query on the table `given` and the type of its result before encoding. Returns the UDF's name."""


def to_spark_sql(query: exp.Expr, types_of: Callable[[exp.Expr], Types], define_udf: DefineUdf) -> str:
    for call in reversed(list(query.find_all(exp.Anonymous))):
        if aggregate := PLAIN_AGGREGATES.get(call.name.lower()):
            call.replace(aggregate(this=call.expressions[0]))
    # Outer queries come first, since DuckDB can find types only in what has not been translated.
    for select in list(query.find_all(exp.Select)):
        _translate_select(select, types_of, define_udf)
    for node in reversed(list(query.walk())):
        if (translated := _translate_node(node)) is not node:
            node.replace(translated)
    return query.sql("spark", identify=True, copy=False)


def _translate_select(select: exp.Select, types_of: Callable[[exp.Expr], Types], define_udf: DefineUdf) -> None:
    sources = exp.Select(**{key: value for key, value in select.copy().args.items() if key in ("from_", "joins")})

    def find_types(expressions: list[exp.Expr]) -> list[str]:
        named = (exp.alias_(expression, f"c{n}") for n, expression in enumerate(expressions))
        return [kind for _, kind in types_of(sources.select(*named))] if expressions else []

    source_columns = [name for name, _ in types_of(sources.select("*"))] if select.args.get("from_") else []
    aliases = {one.alias: one.this for one in select.expressions if one.alias and one.alias not in source_columns}

    def resolve(node: exp.Expr) -> exp.Expr:
        is_alias = isinstance(node, exp.Column) and not node.table and node.name in aliases
        return exp.paren(aliases[node.name].transform(resolve)) if is_alias else node

    parts = [(part, part.transform(resolve)) for part in _find_row_expressions(select)]
    columns = list(dict.fromkeys(column for _, resolved in parts for column in resolved.find_all(exp.Column)))
    types = dict(zip(columns, find_types(list(columns)), strict=True))
    parts = [(part, resolved) for part, resolved in parts if not _is_same(resolved, types)]
    for (part, resolved), kind in zip(parts, find_types([resolved for _, resolved in parts]), strict=True):
        inputs = {column.copy(): f"x{n}" for n, column in enumerate(dict.fromkeys(resolved.find_all(exp.Column)))}
        decoded = decoding_query([(name, types[column]) for column, name in inputs.items()])
        value = resolved.transform(lambda node, inputs=inputs: exp.column(inputs[node]) if node in inputs else node)
        udf = define_udf(f"SELECT {encode(as_text(value), kind)} FROM ({decoded})", kind)
        part.replace(exp.Anonymous(this=udf, expressions=list(inputs) or [exp.convert(0)]))


def _find_row_expressions(select: exp.Select) -> Iterator[exp.Expr]:
    """Yield the largest expressions on one row, but leave Spark the comparisons by which it joins and skips rows."""

    def search(node: exp.Expr, separators: tuple[type, ...] = ()) -> Iterator[exp.Expr]:
        if isinstance(node, exp.Query | exp.Identifier | exp.Star | exp.Column | exp.DataType):
            return
        if isinstance(node, separators) or node.find(*NOT_ON_ONE_ROW):
            for child in list(node.iter_expressions()):
                yield from search(child, separators if isinstance(node, exp.And | exp.Where | exp.Paren) else ())
        else:
            yield node

    for clause in (*select.expressions, *map(select.args.get, ("where", "group", "having", "order"))):
        yield from search(clause, (exp.And, exp.Paren) if isinstance(clause, exp.Where) else ()) if clause else ()
    for join in select.args.get("joins") or ():
        yield from search(on, (exp.And, exp.EQ, exp.NullSafeEQ)) if (on := join.args.get("on")) else ()


def _is_same(node: exp.Expr, types: dict[exp.Column, str]) -> bool:
    """Return whether an expression surely means the same in Spark. Arithmetic and casts do so only on integers."""
    if isinstance(node, exp.Column):
        return bool(PLAIN_TYPES.fullmatch(types[node]))
    if timestamp := _epoch_argument(node):
        return types[timestamp] == "TIMESTAMP" or (timestamp.parent is node and "TIME ZONE" in types[timestamp])
    if not all(_is_same(child, types) for child in node.iter_expressions()):
        return False
    if type(node) is exp.Cast and isinstance(node.this, exp.Null):
        return bool(PLAIN_TYPES.fullmatch(as_text(node.to).replace("TEXT", "VARCHAR")))
    if type(node) in (exp.Cast, exp.Add, exp.Sub, exp.IntDiv, exp.Mod):
        kinds = [*(types[one] for one in node.find_all(exp.Column)), *map(as_text, node.find_all(exp.DataType))]
        may_divide_by_zero = isinstance(node, exp.IntDiv | exp.Mod) and not (node.right.is_int and node.right.to_py())
        has_integers = all(literal.is_int for literal in node.find_all(exp.Literal))
        return has_integers and all(map(INTEGER_TYPES.fullmatch, kinds)) and not may_divide_by_zero
    return type(node) in SAME_IN_BOTH


def _epoch_argument(node: exp.Expr) -> exp.Column | None:
    """Return the column in `epoch_us(column)` or `epoch_us(column::TIMESTAMP)`, by which most logs are filtered."""
    if not (isinstance(node, exp.Anonymous) and node.name.lower() == "epoch_us"):
        return None
    (argument,) = node.expressions
    argument = argument.this if type(argument) is exp.Cast and as_text(argument.to) == "TIMESTAMP" else argument
    return argument if isinstance(argument, exp.Column) else None


def _translate_node(node: exp.Expr) -> exp.Expr:
    if timestamp := _epoch_argument(node):
        return exp.Anonymous(this="unix_micros", expressions=[exp.cast(timestamp, "TIMESTAMPTZ")])
    if isinstance(node, exp.Literal) and node.is_string and not re.fullmatch(r"[\w .:+-]*", node.name, re.ASCII):
        # In hexadecimal, no text can be taken for an escape or a variable.
        return exp.cast(exp.HexString(this=node.name.encode().hex()), "TEXT")
    if isinstance(node, exp.Div):
        return exp.Anonymous(this="try_divide", expressions=[node.this, node.expression])
    if isinstance(node, exp.Window) and isinstance(node.this, exp.RowNumber) and not node.args.get("order"):
        return exp.Anonymous(this="monotonically_increasing_id")
    return node
