"""Finds `where` filters that are valid, but probably do not do what their author meant."""

import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.formatting import join_names, pluralize, quote
from liftsift.spec import UnitSource
from liftsift.spec.parsing import where_clause
from liftsift.tasks.ingest import column_purpose_by_name, values
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.values.version_numbers import RELEASE, find_version_numbers, release_order

COMPARISONS: dict[type[exp.Expr], Callable[..., Any]] = {
    exp.GT: operator.gt,
    exp.GTE: operator.ge,
    exp.LT: operator.lt,
    exp.LTE: operator.le,
    exp.EQ: operator.eq,
    exp.NEQ: operator.ne,
    exp.Between: lambda value, low, high: low <= value <= high,
    exp.In: lambda value, *members: value in members,
}


@dataclass(frozen=True)
class FilterWarning:
    """A warning about one `where` filter: what it does, and a better filter to set as the spec's `key`."""

    where: str
    message: str
    key: str
    fix: str


@dataclass(frozen=True)
class FilterWarnings:
    """`bound` gives any filter as a condition on the scan."""

    engine: Engine
    scan: Scan
    needs: RequiredColumns
    bound: Callable[[str], exp.Expr]

    def __iter__(self) -> Iterator[FilterWarning]:
        source = self.needs.source
        for where in dict.fromkeys(filter(None, (source.row_filter, *self.needs.filters))):
            scope = self.bound(source.row_filter) if source.row_filter and where != source.row_filter else exp.true()
            if slip := self._releases(where) or self._empty_cells(where, scope):
                yield slip
        if isinstance(source, UnitSource) and source.id and source.row_filter and not source.without:
            yield from self._other_rows(source.row_filter, source.id)

    def _empty_cells(self, where: str, scope: exp.Expr) -> FilterWarning | None:
        """Warn of rows that a filter drops for an empty cell, which in SQL is neither equal nor unequal to anything."""
        condition, names = exp.paren(where_clause.parse_where(where)), []
        for part, column in list(self._exclusions(condition, (exp.And, exp.Or))):
            part.replace(exp.paren(exp.or_(part.copy(), column.copy().is_(exp.null()))))
            names.append(quote(where_clause.column_name(column)))
        fix, query = _written(condition), "$scope AND $meant AND NOT coalesce($own, FALSE)"
        if not (names and (rows := self._count(sql(query, scope=scope, meant=self.bound(fix), own=self.bound(where))))):
            return None
        empty = join_names(dict.fromkeys(names), joiner="or")
        return FilterWarning(
            where,
            f"The filter {quote(where)} also drops {pluralize(rows, 'row')} with no {empty}, "
            "because in SQL an empty value fails every comparison.",
            "where",
            fix,
        )

    def _releases(self, where: str) -> FilterWarning | None:
        condition, wrong = exp.paren(where_clause.parse_where(where)), []
        for part in list(condition.find_all(*COMPARISONS)):
            column, *limits = part.iter_expressions()
            is_dotted = all(isinstance(each, exp.Literal) and re.fullmatch(RELEASE, each.name) for each in limits)
            if not (isinstance(column, exp.Column) and is_dotted and any("." in each.name for each in limits)):
                continue
            name, is_exact = (
                where_clause.column_name(column),
                isinstance(part, where_clause.EQUALITIES) and limits[0].is_string,
            )
            text = values.text(self.scan.columns[name])
            is_text = self.scan.columns[name].kind == "text" and not is_exact
            if not (found := find_version_numbers(self.engine, self.scan.view, name, text) if is_text else []):
                continue
            ends = [release_order(each.name) for each in limits]
            meant = {each for each in found if COMPARISONS[type(part)](release_order(each), *ends)}
            query = sql(f"SELECT DISTINCT $x FROM {self.scan.view} WHERE $own", x=text, own=self.bound(_written(part)))
            passing = {value for (value,) in self.engine.rows(query)}
            if misjudged := [quote(each) for each in found if (each in meant) != (each in passing)]:
                wrong += misjudged
                part.replace(column.copy().isin(*(each for each in found if each in meant)) if meant else exp.false())
        message = (
            f"The filter {quote(where)} gives the wrong answer for {join_names(wrong)}, "
            "because it does not compare values as version numbers, in which 4.10 comes after 4.9."
        )
        return FilterWarning(where, message, "where", _written(condition)) if wrong else None

    def _other_rows(self, where: str, id_column: str) -> Iterator[FilterWarning]:
        """Warn of units that a `where` seems meant to exclude, but that stay because another of their rows passes."""
        unwanted = [
            _opposite(part)
            for part, column in self._exclusions(where_clause.parse_where(where), (exp.And,))
            if not column_purpose_by_name.is_named(
                where_clause.column_name(column), f"{column_purpose_by_name.ACTION}|{column_purpose_by_name.EXPERIMENT}"
            )
        ]
        if not unwanted:
            return
        fix, unit = _written(exp.or_(*unwanted)), values.identifier(self.scan.columns[id_column])
        rows = sql(
            f"SELECT $unit AS id, $own AS kept, $other AS unwanted FROM {self.scan.view}",
            unit=unit,
            own=self.bound(where),
            other=self.bound(fix),
        )
        query = """SELECT count(DISTINCT id) FROM ($rows) AS passed
                   WHERE kept AND id IN (SELECT id FROM ($rows) AS failed WHERE unwanted)"""
        if units := self.engine.value(sql(query, rows=rows)):
            yield FilterWarning(
                where,
                f"The filter {quote(where)} drops only some of the rows of {pluralize(units, 'unit')}. "
                "A unit stays in the analysis as long as one of its rows passes.",
                "without",
                fix,
            )

    def _exclusions(
        self, condition: exp.Expr, joins: tuple[type[exp.Expr], ...]
    ) -> Iterator[tuple[exp.Expr, exp.Column]]:
        """Yield the parts of a condition that rule out some words or a flag of one column, which is not a key."""
        if isinstance(condition, (exp.Paren, *joins)):
            for part in condition.iter_expressions():
                yield from self._exclusions(part, joins)
            return
        columns, literals = list(condition.find_all(exp.Column)), list(condition.find_all(exp.Literal, exp.Boolean))
        is_negative = isinstance(condition, exp.Not | exp.NEQ) or condition.args.get("negate")
        is_false = isinstance(condition, exp.EQ) and [each.sql().lower() for each in literals] in (
            ["false"],
            ["'false'"],
        )
        is_of_words = all(isinstance(each, exp.Boolean) or (each.is_string and each.name) for each in literals)
        if (
            (is_negative or is_false)
            and is_of_words
            and len(columns) == 1
            and not condition.find(exp.Null, exp.Coalesce)
        ):
            yield from (
                (condition, each) for each in columns if where_clause.column_name(each) not in self.needs.keys.values()
            )

    def _count(self, condition: exp.Expr) -> int:
        return int(self.engine.value(sql(f"SELECT count(*) FROM {self.scan.view} WHERE $test", test=condition)))


def _opposite(part: exp.Expr) -> exp.Expr:
    if isinstance(part, exp.NEQ):
        return exp.EQ(this=part.this.copy(), expression=part.expression.copy())
    return part.this.copy() if isinstance(part, exp.Not) else exp.not_(exp.paren(part))


def _written(condition: exp.Expr) -> str:
    return condition.unnest().sql("duckdb")
