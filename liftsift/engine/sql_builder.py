"""Builds SQL queries as syntax trees. They are written once, in DuckDB's dialect, for every engine."""

from collections.abc import Mapping
from functools import lru_cache, reduce

import sqlglot
from sqlglot import exp

DIALECT = "duckdb"

Sql = exp.Expr | str
Value = exp.Expr | str | float | list[str] | list[float]


def sql(template: str, /, **values: Value) -> exp.Expr:
    """Parse a template and fill each $name with an expression or a literal.

    Templates hold only liftsift's own names. Users' text enters through `values`, as a node of the tree, so it can
    never be read as SQL.
    """

    def fill(part: exp.Expr) -> exp.Expr:
        if not isinstance(part, exp.Placeholder):
            return part
        value = values[part.name]
        if isinstance(value, exp.Binary | exp.Unary | exp.Predicate) and not isinstance(value, exp.Paren):
            return exp.paren(value)
        if isinstance(value, float):
            # DuckDB would read a bare 0.1 as a decimal.
            return exp.cast(exp.Literal.string(repr(float(value))), "DOUBLE")
        return exp.convert(value, copy=True)

    return _parsed(template).transform(fill)


@lru_cache(maxsize=4096)
def _parsed(template: str) -> exp.Expr:
    return sqlglot.parse_one(template, dialect=DIALECT)


def select(columns: Mapping[str, Sql], *, keep: str = "") -> exp.Select:
    """Return a SELECT of named expressions, after the existing columns listed in `keep`."""
    named = [exp.alias_(node(x), name, quoted=True, copy=not isinstance(x, str)) for name, x in columns.items()]
    return exp.select(*keep.replace(",", " ").split(), *named, dialect=DIALECT, copy=False)


def node(fragment: Sql) -> exp.Expr:
    return sql(fragment) if isinstance(fragment, str) else fragment


def as_text(query: Sql) -> str:
    return node(query).sql(DIALECT, identify=True, copy=not isinstance(query, str))


def aliased(relation: exp.Expr, names: list[str]) -> exp.Expr:
    """Rename a relation's columns at once, so that none of the user's can hide one of DuckDB's, such as file_index."""
    rows = relation.copy() if isinstance(relation, exp.Table | exp.Subquery) else exp.Table(this=relation.copy())
    rows.set("alias", exp.TableAlias(this=exp.to_identifier("stored"), columns=list(map(exp.to_identifier, names))))
    return rows


def fast_hash(*columns: str) -> str:
    """Return SQL for a 64-bit hash that tells rows apart within one run.

    DuckDB's `hash` often gives one value to texts that differ only in every eighth byte, as numbered ids can. So each
    text is hashed a second time, moved along by four bytes.
    """
    shifted = (f"CASE WHEN typeof({name}) = 'VARCHAR' THEN '....' || {name}::VARCHAR END" for name in columns)
    return f"hash({', '.join([*columns, *shifted]) or 0})"


def stable_hash(*parts: Sql) -> exp.Expr:
    """Return SQL for 60 bits of MD5, for whatever is seeded or stored. DuckDB's `hash` may change between versions."""
    texts = [sql("coalesce($x::VARCHAR, '')", x=node(part)) for part in parts]
    joined = reduce(lambda left, right: sql("$left || '|' || $right", left=left, right=right), texts)
    return sql("('0x' || substr(md5($text), 1, 15))::BIGINT", text=joined)
