"""Plans which parts of a query run in DuckDB on the executors, and which in Spark SQL.

DuckDB does on the executors whatever can be done a chunk at a time, or by one of them, and joins on one column. Spark
SQL does the rest. The two read text, numbers and times differently in many small ways, so where a SELECT has any such
function, DuckDB first works out all of its row-wise expressions.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.spark.distributed_rows import Shares
from liftsift.engine.spark.executor_functions import evaluated
from liftsift.engine.spark.parquet_files import Files
from liftsift.engine.spark.partial_aggregation import ignores_repeats, partials
from liftsift.engine.spark.shuffle_and_persist import Cluster, Stored
from liftsift.engine.spark.sql_dialect import as_spark, is_row_wise, is_shared, row_wise, with_plain_sums
from liftsift.engine.sql_builder import Sql, as_text, node

Wanted = Collection[str] | None
"""The names of the columns that may be read, or None for all."""


class Planner:
    """`relations` are views, tables, and frames of Spark's own. `named` gives a frame a name in Spark SQL."""

    def __init__(self, cluster: Cluster, named: Callable[[Any], str]) -> None:
        self.relations: dict[str, exp.Expr | Stored | Shares] = {}
        self._cluster, self._named, self._files = cluster, named, dict[str, Files]()

    def shares(self, query: Sql) -> Shares:
        return self._planned(node(query).copy(), None)

    def answer(self, query: Sql) -> pa.Table:
        """Brought to this process."""
        tree = node(query).copy()
        if isinstance(tree, exp.Select) and _has_one_source(tree):
            source = self._source(tree, None, repeats=ignores_repeats(tree))
            if not (source.is_whole or _is_native(source, tree)) and (split := partials(tree)):
                parts = source.then(_on(split.each, source.sql)).collected()
                return evaluated(split.final, self._cluster.timezone, {"parts": parts})
            found = self._selected(tree, source)
        else:
            found = self._planned(tree, None)
        return found.frame.toArrow() if found.is_native and not found.query else found.collected()

    def _planned(self, query: exp.Expr, wanted: Wanted, *, repeats: bool = False, first: int | None = None) -> Shares:
        """The query is changed. With `repeats`, distinct rows need only be so in each chunk. The `first` may be all."""
        if isinstance(query, exp.Table) and isinstance(query.this, exp.Func):
            if (text := as_text(query)) not in self._files:
                self._files[text] = Files.of(query, self._cluster.timezone)
            query.args["alias"].set("columns", None)
            return self._files[text].shares(self._cluster, wanted, first)
        if isinstance(query, exp.Table | exp.Subquery):
            wanted = None if query.alias_column_names else wanted
            is_named = isinstance(query.this, exp.Identifier)
            found = self.relations[query.name] if is_named else query.this
            if isinstance(found, Stored):
                return Shares.of_packs(self._cluster, found if first is None else found.head(first), wanted)
            if isinstance(found, Shares):
                return _narrowed(found, wanted)
            return self._planned(found.copy() if is_named else found, wanted, repeats=repeats, first=first)
        if isinstance(query, exp.SetOperation):
            for side in (query.this, query.expression):
                side.replace(exp.select("*").from_(self._named(self.shares(side).as_rows())))
            return self._by_spark(query)
        assert isinstance(query, exp.Select)
        _prune(query, wanted)
        if not _has_one_source(query):
            return self._of_several(query, wanted)
        source = self._source(query, wanted, first=first)
        if repeats and is_row_wise(query, "distinct") and not _is_native(source, query):
            # The offset keeps DuckDB from filtering first, which would parse every row's text.
            return source.then(_on(query, source.sql) + " OFFSET 0" * bool(query.args.get("distinct")))
        return self._selected(query, source)

    def _source(self, query: exp.Select, wanted: Wanted, *, repeats: bool = False, first: int | None = None) -> Shares:
        keeps_all = is_row_wise(query, "limit") and not query.args.get("where") and not _has(query, exp.Explode)
        first = (_limit(query) or first) if keeps_all else None
        return self._planned(query.args["from_"].this, _read_by(query, wanted), repeats=repeats, first=first)

    def _selected(self, query: exp.Select, source: Shares) -> Shares:
        if is_row_wise(query) and not _is_native(source, query):
            return source.then(_on(query, source.sql))
        if source.is_whole or source.is_small:
            return source.whole().then(_on(query, source.sql))
        return self._in_spark(query, source)

    def _of_several(self, query: exp.Select, wanted: Wanted) -> Shares:
        read, joins = _read_by(query, wanted), query.args.get("joins") or []
        sides = [query.args["from_"].this, *(each.this for each in joins)]
        sources = [self._planned(each, read) for each in sides]
        if keys := _join_keys(query, sides, sources):
            for side, name in zip(sides, ("lefts", "rights"), strict=True):
                side.replace(_in_place_of(side, f"(FROM {name})"))
            return sources[0].joined(sources[1], keys).then(as_text(query))
        for side, source in zip(sides, sources, strict=True):
            side.replace(_in_place_of(side, self._named(source.as_rows())))
        for inner in _inner_queries(query):
            inner.replace(exp.select("*").from_(self._named(self.shares(inner).as_rows())))
        if not _has_own_rules(query):
            return self._by_spark(query)
        rows = exp.Select(expressions=[exp.Star()], from_=query.args["from_"].copy(), joins=[x.copy() for x in joins])
        query.set("joins", None)
        return self._in_spark(query, _narrowed(self._by_spark(rows), read))

    def _in_spark(self, query: exp.Select, source: Shares) -> Shares:
        table = query.args["from_"].this
        if _has_own_rules(query):
            names = table.alias_column_names or source.example.column_names
            computed = exp.select(*_taken_from(query, names), copy=False).from_(table.copy(), copy=False)
            source, table = source.then(_on(computed, source.sql)), exp.to_table("computed")
        query.set("from_", exp.From(this=_in_place_of(table, self._named(source.as_rows()))))
        return self._by_spark(query)

    def _by_spark(self, query: exp.Expr) -> Shares:
        limit = _limit(query)
        return Shares.of_rows(self._cluster, self._cluster.session.sql(as_spark(with_plain_sums(query))), limit)


def _narrowed(source: Shares, wanted: Wanted) -> Shares:
    every = source.example.column_names
    names = [name for name in every if wanted is None or name in wanted] or every[:1]
    if names == every:
        return source
    frame = source.frame.selectExpr(*(f"`{name}`" for name in names))
    return replace(source, frame=frame, empty={"chunk": source.example.select(names)})


def _own_parts(query: exp.Select) -> list[exp.Expr]:
    """All of it but its sources."""
    sides = {id(each.this) for each in (query.args["from_"], *(query.args.get("joins") or ()))}
    return [each for each in query.walk(prune=lambda each: id(each) in sides) if id(each) not in sides]


def _has(query: exp.Select, kind: type[exp.Expr]) -> bool:
    return any(isinstance(each, kind) for each in _own_parts(query))


def _inner_queries(query: exp.Select) -> list[exp.Expr]:
    return [each for each in _own_parts(query)[1:] if isinstance(each, exp.Select) and each.parent_select is query]


def _has_one_source(query: exp.Select) -> bool:
    return not (query.args.get("joins") or _has(query, exp.Table))


def _prune(query: exp.Select, wanted: Wanted) -> None:
    """Leave out the columns that nothing reads, where that cannot change the rows."""
    if wanted is not None and is_row_wise(query, "joins", "limit") and not _has(query, exp.Explode):
        read = {each.name for each in _own_parts(query) if isinstance(each, exp.Column) and each.parent is not query}
        kept = [
            each for each in query.expressions if each.is_star or each.alias_or_name in wanted or each.alias in read
        ]
        query.set("expressions", kept or query.expressions[:1])


def _read_by(query: exp.Select, wanted: Wanted) -> Wanted:
    named = {each.name for each in _own_parts(query) if isinstance(each, exp.Identifier) and each.arg_key != "alias"}
    stars = [each for each in query.expressions if each.is_star]
    if not stars:
        return named
    replaced = {each.alias for star in stars for each in star.args.get("replace") or ()}
    return None if wanted is None or query.args.get("distinct") else named | replaced | set(wanted)


def _limit(query: exp.Expr) -> int | None:
    return int(limit.expression.name) if (limit := query.args.get("limit")) else None


def _is_native(source: Shares, query: exp.Select) -> bool:
    """Whether Spark can do it with no row passing through Python."""
    return source.is_native and not source.query and not _has_own_rules(query)


def _on(query: exp.Select, rows: str) -> str:
    query.set("from_", exp.From(this=_in_place_of(query.args["from_"].this, rows)))
    return as_text(query)


def _in_place_of(source: exp.Expr, rows: str) -> exp.Table:
    alias = source.args.get("alias") or (
        isinstance(source.this, exp.Identifier) and exp.TableAlias(this=exp.to_identifier(source.name))
    )
    return exp.Table(this=exp.var(rows), alias=alias.copy() if alias else None)


def _join_keys(query: exp.Select, sides: list[exp.Expr], sources: list[Shares]) -> tuple[str, str] | None:
    """The column of each side, if rows are only matched by two of one type and none is kept but for a left one."""
    if len(sources) != 2 or not is_row_wise(query, "joins") or _has(query, exp.Table):
        return None
    (join,), (left, right) = query.args["joins"], (each.example.schema for each in sources)
    on, using = join.args.get("on"), join.args.get("using") or ()
    terms = [*using, *using] if not isinstance(on, exp.EQ) else [on.this, on.expression]
    if join.side not in ("", "LEFT") or len(terms) != 2 or any(each.alias_column_names for each in sides):
        return None
    if not all(isinstance(each, exp.Identifier) or (isinstance(each, exp.Column) and not each.table) for each in terms):
        return None
    for ours, theirs in ((terms[0].name, terms[1].name), (terms[1].name, terms[0].name)):
        if ours in left.names and theirs in right.names and left.field(ours).type == right.field(theirs).type:
            return ours, theirs
    return None


def _parts(query: exp.Select) -> list[exp.Expr]:
    clauses = [*query.expressions, *(query.args.get(name) for name in ("where", "group", "order"))]
    return [part for clause in clauses if clause for part in row_wise(clause)]


def _has_own_rules(query: exp.Select) -> bool:
    replaces = any(each.is_star and each.args.get("replace") for each in query.expressions)
    return replaces or not all(is_shared(each) for part in _parts(query) for each in part.walk())


def _taken_from(query: exp.Select, columns: list[str]) -> list[exp.Expr]:
    """Its row-wise expressions on some columns, each with a name that now stands for it in the query."""
    if star := next((each for each in query.expressions if isinstance(each, exp.Star)), None):
        replaced = {each.alias: each for each in star.args.get("replace") or ()}
        every = [replaced.get(name) or exp.column(name) for name in columns]
        query.set("expressions", [new for old in query.expressions for new in (every if old is star else [old])])
    computed: dict[exp.Expr, str] = {}
    for part in _parts(query):
        if isinstance(part, exp.Column):
            computed |= {part.copy(): part.name} if part.name in columns else {}
        elif not isinstance(part, exp.Literal):
            part.replace(exp.column(computed.setdefault(part.copy(), f"computed{len(computed)}")))
    return [exp.alias_(each, name, copy=False) for each, name in computed.items()]
