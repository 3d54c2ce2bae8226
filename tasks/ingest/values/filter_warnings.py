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
from liftsift.tasks.ingest.values.version_numbers import VERSION, find_version_numbers, version_order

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
    """The warnings about all of a source's filters. `bind` turns any filter into a condition on the scan."""

    engine: Engine
    scan: Scan
    needs: RequiredColumns
    bind: Callable[[str], exp.Expr]

    def __iter__(self) -> Iterator[FilterWarning]:
        source = self.needs.source
        for where in dict.fromkeys(filter(None, (source.row_filter, *self.needs.filters))):
            scope = self.bind(source.row_filter) if source.row_filter and where != source.row_filter else exp.true()
            if warning := self._warn_of_versions(where) or self._warn_of_empty_cells(where, scope):
                yield warning
        if isinstance(source, UnitSource) and source.id and source.row_filter and not source.without:
            yield from self._warn_of_other_rows(source.row_filter, source.id)

    def _warn_of_empty_cells(self, where: str, scope: exp.Expr) -> FilterWarning | None:
        """Warn of rows that a filter drops for an empty cell, which in SQL is neither equal nor unequal to anything."""
        condition, names = exp.paren(where_clause.parse_where(where)), []
        for part, column in list(self._find_exclusions(condition, (exp.And, exp.Or))):
            part.replace(exp.paren(exp.or_(part.copy(), column.copy().is_(exp.null()))))
            names.append(quote(where_clause.column_name(column)))
        fix, query = _to_text(condition), "$scope AND $meant AND NOT coalesce($own, FALSE)"
        if not (names and (rows := self._count(sql(query, scope=scope, meant=self.bind(fix), own=self.bind(where))))):
            return None
        empty = join_names(dict.fromkeys(names), joiner="or")
        return FilterWarning(
            where,
            f"The filter {quote(where)} also drops {pluralize(rows, 'row')} with no {empty}, "
            "because in SQL an empty value fails every comparison.",
            "where",
            fix,
        )

    def _warn_of_versions(self, where: str) -> FilterWarning | None:
        """Warn of a filter that compares version numbers as decimals or as text."""
        condition, wrong = exp.paren(where_clause.parse_where(where)), []
        for part in list(condition.find_all(*COMPARISONS)):
            column, *limits = part.iter_expressions()
            is_dotted = all(isinstance(limit, exp.Literal) and re.fullmatch(VERSION, limit.name) for limit in limits)
            if not (isinstance(column, exp.Column) and is_dotted and any("." in limit.name for limit in limits)):
                continue
            name = where_clause.column_name(column)
            is_exact = isinstance(part, where_clause.EQUALITIES) and limits[0].is_string
            if is_exact or self.scan.columns[name].kind != "text":
                continue
            text = values.text(self.scan.columns[name])
            if not (versions := find_version_numbers(self.engine, self.scan.view, name, text)):
                continue
            bounds = [version_order(limit.name) for limit in limits]
            meant = [version for version in versions if COMPARISONS[type(part)](version_order(version), *bounds)]
            query = sql(f"SELECT DISTINCT $x FROM {self.scan.view} WHERE $own", x=text, own=self.bind(_to_text(part)))
            passing = {value for (value,) in self.engine.rows(query)}
            if misjudged := [quote(version) for version in versions if (version in meant) != (version in passing)]:
                wrong += misjudged
                part.replace(column.copy().isin(*meant) if meant else exp.false())
        message = (
            f"The filter {quote(where)} gives the wrong answer for {join_names(wrong)}, "
            "because it does not compare values as version numbers, in which 4.10 comes after 4.9."
        )
        return FilterWarning(where, message, "where", _to_text(condition)) if wrong else None

    def _warn_of_other_rows(self, where: str, id_column: str) -> Iterator[FilterWarning]:
        """Warn of units that a `where` seems meant to exclude, but that stay because another of their rows passes."""
        unwanted = [
            _negate(part)
            for part, column in self._find_exclusions(where_clause.parse_where(where), (exp.And,))
            if not column_purpose_by_name.is_named(
                where_clause.column_name(column), f"{column_purpose_by_name.ACTION}|{column_purpose_by_name.EXPERIMENT}"
            )
        ]
        if not unwanted:
            return
        fix, unit = _to_text(exp.or_(*unwanted)), values.identifier(self.scan.columns[id_column])
        rows = sql(
            f"SELECT $unit AS id, $own AS kept, $other AS unwanted FROM {self.scan.view}",
            unit=unit,
            own=self.bind(where),
            other=self.bind(fix),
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

    def _find_exclusions(
        self, condition: exp.Expr, joins: tuple[type[exp.Expr], ...]
    ) -> Iterator[tuple[exp.Expr, exp.Column]]:
        """Yield the parts of a condition that rule out some words or a flag of one column, which is not a key."""
        if isinstance(condition, (exp.Paren, *joins)):
            for part in condition.iter_expressions():
                yield from self._find_exclusions(part, joins)
            return
        columns, literals = list(condition.find_all(exp.Column)), list(condition.find_all(exp.Literal, exp.Boolean))
        is_negative = isinstance(condition, exp.Not | exp.NEQ) or condition.args.get("negate")
        is_false = isinstance(condition, exp.EQ) and [one.sql().lower().strip("'") for one in literals] == ["false"]
        are_words = all(isinstance(one, exp.Boolean) or (one.is_string and one.name) for one in literals)
        if len(columns) != 1 or condition.find(exp.Null, exp.Coalesce):
            return
        is_key = where_clause.column_name(columns[0]) in self.needs.keys.values()
        if (is_negative or is_false) and are_words and not is_key:
            yield condition, columns[0]

    def _count(self, condition: exp.Expr) -> int:
        return int(self.engine.value(sql(f"SELECT count(*) FROM {self.scan.view} WHERE $test", test=condition)))


def _negate(part: exp.Expr) -> exp.Expr:
    if isinstance(part, exp.NEQ):
        return exp.EQ(this=part.this.copy(), expression=part.expression.copy())
    return part.this.copy() if isinstance(part, exp.Not) else exp.not_(exp.paren(part))


def _to_text(condition: exp.Expr) -> str:
    return condition.unnest().sql("duckdb")
