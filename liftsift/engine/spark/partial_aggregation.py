"""Splits an aggregate query into one query for each chunk of rows, and one that merges their results."""

from typing import NamedTuple

from sqlglot import exp

from liftsift.engine.spark.sql_dialect import aggregates_in, clauses_of, kind_of
from liftsift.engine.sql_builder import as_text, sql

_SPREAD = """list_reduce(list({{'n': {0}::DOUBLE, 'mean': {1}, 'squares': {0} * {2}}}) FILTER (WHERE {0} > 0),
    lambda a, b: {{'n': a.n + b.n, 'mean': a.mean + (b.mean - a.mean) * b.n / (a.n + b.n),
                   'squares': a.squares + b.squares + (b.mean - a.mean) ** 2 * a.n * b.n / (a.n + b.n)}}).squares"""
_MOMENTS = "count", "favg", "var_pop"

MERGED = {
    "count": (("count",), "coalesce(sum({0}), 0)::BIGINT"),
    "sum": (("sum",), "sum({0})"),
    "fsum": (("fsum",), "fsum({0})"),
    "avg": (("count", "avg"), "(fsum({0} * {1}) / nullif(sum({0}), 0))"),
    "favg": (("count", "favg"), "(fsum({0} * {1}) / nullif(sum({0}), 0))"),
    "var_pop": (_MOMENTS, f"({_SPREAD} / sum({{0}}))"),
    "stddev_pop": (_MOMENTS, f"sqrt({_SPREAD} / sum({{0}}))"),
    **{name: ((name,), f"{name}({{0}})") for name in ("min", "max", "bool_or", "bool_and")},
}
"""By aggregate: those to take of each chunk, and how to make it of them."""
IDEMPOTENT = {"min", "max", "bool_or", "bool_and"}
CLAUSES = {"expressions", "from_", "where", "distinct", "group", "order", "limit"}


class Partials(NamedTuple):
    """The rows of `each`, from all chunks, are the table `parts` of `final`."""

    each: exp.Select
    final: str


def ignores_repeats(query: exp.Select) -> bool:
    found = {kind_of(call) for each in query.expressions for call in aggregates_in(each)}
    is_plain = clauses_of(query) <= {"expressions", "from_", "where"} and not query.find(exp.Window)
    return is_plain and bool(found) and found <= IDEMPOTENT


def partials(query: exp.Select) -> Partials | None:
    """None if it cannot be split, or if a limit could be applied only after any number of groups had come together."""
    if clauses_of(query) - CLAUSES or any(each.is_star or each.find(exp.Window) for each in query.expressions):
        return None
    outputs: list[exp.Expr] = [each.unalias() for each in query.expressions]
    named = {each.alias: each.this for each in query.expressions if isinstance(each, exp.Alias)}
    order = query.args["order"].expressions if query.args.get("order") else []
    grouping = query.args["group"].expressions if query.args.get("group") else []
    if any(isinstance(each, exp.Column) and each.name in named for each in grouping):
        return None

    def meant(term: exp.Expr) -> exp.Expr:
        if term.is_int:
            return outputs[int(term.name) - 1]
        return named.get(term.name, term) if isinstance(term, exp.Column) else term

    sorted_by, keys = [meant(each.this) for each in order], list(map(meant, grouping))
    is_grouped = bool(keys) or any(map(aggregates_in, outputs))
    if query.args.get("limit") and keys and (any(map(aggregates_in, sorted_by)) or not set(keys) <= set(sorted_by)):
        return None
    columns: list[exp.Expr] = []
    values = [*outputs, *sorted_by, *keys]
    if len(shown := [merged for each in values if (merged := _merged(each, columns))]) < len(values):
        return None
    each = exp.select(
        *(exp.alias_(x, f"p{n}", copy=False) for n, x in enumerate(columns)), exp.alias_("1", "one"), copy=False
    )
    terms = [each.copy() for each in order]
    for term, value in zip(terms, shown[len(outputs) :], strict=False):
        term.set("this", value)
    final = exp.select(
        *(exp.alias_(x, own.alias_or_name or "_") for x, own in zip(shown, query.expressions, strict=False))
    )
    final.set("order", exp.Order(expressions=terms) if terms else None)
    if is_grouped and (plain := [n for n, x in enumerate(columns) if not aggregates_in(x)]):
        each.set("group", exp.Group(expressions=[exp.convert(n + 1) for n in plain]) if keys else None)
        final.set("group", exp.Group(expressions=[exp.column(f"p{n}") for n in plain]))
    for name in ("from_", "where", "distinct"):
        each.set(name, query.args.get(name) and query.args[name].copy())
    for name in ("distinct", "limit"):
        final.set(name, query.args.get(name) and query.args[name].copy())
    if query.args.get("limit"):
        each.set("limit", query.args["limit"].copy())
        each.set("order", final.args["order"].copy() if terms else None)
    return Partials(each, as_text(final.from_("parts", copy=False)))


def _merged(value: exp.Expr, columns: list[exp.Expr]) -> exp.Expr | None:
    """A value in terms of the chunks' `columns`, to which it adds, if it has such terms."""

    def column(of: exp.Expr) -> str:
        if of not in columns:
            columns.append(of)
        return f"p{columns.index(of)}"

    if not aggregates_in(value):
        return exp.column(column(value.copy()))
    merged = exp.paren(value)
    for call in aggregates_in(merged):
        whole = call.parent if isinstance(call.parent, exp.Filter) else call
        argument = call.expressions[0] if isinstance(call, exp.Anonymous) else call.this
        if kind_of(call) not in MERGED or isinstance(argument, exp.Distinct | exp.Order):
            return None
        names, template = MERGED[kind_of(call)]
        kept = whole.expression.this if whole is not call else None
        form = "{}($x)" + " FILTER (WHERE $kept)" * bool(kept)
        own = [column(sql(form.format(name), x=argument, kept=kept or 0)) for name in names]
        whole.replace(exp.var(template.format(*own)))
    return None if merged.find(exp.Column) else merged
