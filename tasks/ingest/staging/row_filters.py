"""Stores which rows pass the metrics' `where` filters, so that a filter costs in proportion to the rows that pass it.

An event log's filters are split at AND into conditions. If several conditions name the same columns, and those have few
distinct values, each row gets a code for its values and the conditions are evaluated once for each code. Any other
condition becomes a boolean column, whose codes are 0 and 1.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.stats.array_types import Bools, Ints

# Coding takes a scan and a join, which fewer conditions than this are not worth.
MIN_CONDITIONS_TO_CODE = 4
MAX_LISTED_VALUES = 20
BOOLEAN_PREFIX = "passes"


class Condition(NamedTuple):
    """The rows whose `column` has one of the `codes`."""

    column: str
    codes: tuple[int, ...] = (1,)

    @property
    def sql(self) -> str:
        if self.column.startswith(BOOLEAN_PREFIX):
            return self.column
        return f"{self.column} IN ({', '.join(map(str, self.codes))})" if self.codes else "FALSE"

    def test(self, codes: np.ndarray) -> Bools:
        return codes == self.codes[0] if len(self.codes) == 1 else np.isin(codes, self.codes)


RowFilter = tuple[Condition, ...]
"""The rows that meet all of some conditions. With none, that is every row."""


def any_filter_sql(filters: Iterable[RowFilter]) -> str:
    """Return SQL for the rows that pass at least one of the filters."""
    codes_by_column: dict[str, set[int]] = {}
    alternatives = []
    for conditions in dict.fromkeys(filters):
        if len(conditions) == 1:
            codes_by_column.setdefault(conditions[0].column, set()).update(conditions[0].codes)
        else:
            alternatives.append(" AND ".join(condition.sql for condition in conditions) or "TRUE")
    alternatives += [Condition(column, tuple(sorted(codes))).sql for column, codes in codes_by_column.items()]
    return f"({' OR '.join(alternatives)})"


@dataclass(frozen=True)
class FilteredRows:
    """A view of a source's rows with the columns that its `filters` read, which are by their `where` text."""

    view: str
    filters: dict[str, RowFilter]


def add_filter_columns(
    engine: Engine, view: str, in_scope: exp.Expr, filters: Mapping[str, exp.Expr], *, use_codes: bool
) -> FilteredRows:
    """Return the rows of a view that are `in_scope`, with columns of codes or booleans for the filters."""
    parts = {where: _split_at_and(test) if use_codes else [test] for where, test in filters.items()}
    known, by_columns = engine.types(f"SELECT * FROM {view}"), dict[tuple[str, ...], list[exp.Expr]]()
    for test in dict.fromkeys(test for tests in parts.values() for test in tests):
        named = sorted({column.name for column in test.find_all(exp.Column) if column.name in known})
        by_columns.setdefault(tuple(named), []).append(test)

    rows = view if in_scope == exp.true() else engine.view(exp.select("*").from_(view).where(in_scope))
    query, conditions = exp.select("*").from_(rows), dict[exp.Expr, Condition]()
    for columns, tests in by_columns.items():
        name, is_worth_coding = f"code{len(conditions)}", use_codes and columns and len(tests) >= MIN_CONDITIONS_TO_CODE
        if is_worth_coding and (codes := _number_distinct_values(engine, rows, columns, name)):
            conditions |= _evaluate_on_codes(engine, codes, name, tests)
            renamed = select({f"{name}_{column}": column for column in columns}, keep=name).from_(codes)
            matches = " AND ".join(f"{column} IS NOT DISTINCT FROM {name}_{column}" for column in columns)
            query = query.join(renamed.subquery(f"{name}_values"), on=matches, join_type="left", copy=False)
            continue
        for test in tests:
            conditions[test] = Condition(f"{BOOLEAN_PREFIX}{len(conditions)}")
            query = query.select(sql("coalesce($test, FALSE)", test=test).as_(conditions[test].column), copy=False)
    row_filters = {where: tuple(conditions[test] for test in tests) for where, tests in parts.items()}
    return FilteredRows(engine.view(query), row_filters)


def list_passing_values(engine: Engine, view: str, condition: exp.Expr, texts: Collection[str]) -> exp.Expr:
    """Return a condition on one of the `texts` columns as a list of the values that pass, if those are few.

    By such a list the engine can skip whole parts of a file, such as other experiments' exposures.
    """
    column, *others = {one.name for one in condition.find_all(exp.Column)} or {""}
    if others or column not in texts or not (distinct := engine.distinct_values(view, [column])):
        return condition
    query = sql(f"SELECT {column}::VARCHAR FROM {distinct} WHERE $test ORDER BY 1", test=condition)
    passing = [value for (value,) in engine.rows(query)]
    is_short = 0 < len(passing) <= MAX_LISTED_VALUES and None not in passing
    return sql(f"{column}::VARCHAR").isin(*map(exp.Literal.string, passing)) if is_short else condition


def _split_at_and(test: exp.Expr) -> list[exp.Expr]:
    test = test.unnest()
    return [*_split_at_and(test.left), *_split_at_and(test.right)] if isinstance(test, exp.And) else [test]


def _number_distinct_values(engine: Engine, rows: str, columns: tuple[str, ...], name: str) -> str | None:
    """Return a table of the columns' distinct values, numbered from 1 as `name`, or None if they are many."""
    values, listed = engine.distinct_values(rows, columns), ", ".join(columns)
    return values and engine.table(
        f"SELECT *, (row_number() OVER (ORDER BY {listed}))::SMALLINT AS {name} FROM {values}"
    )


def _evaluate_on_codes(engine: Engine, codes: str, name: str, tests: list[exp.Expr]) -> dict[exp.Expr, Condition]:
    query = select({f"test{index}": test for index, test in enumerate(tests)}, keep=name).from_(codes, copy=False)
    results = np.array(sorted(engine.rows(query)), dtype=object).reshape(-1, 1 + len(tests))
    passes = results[:, 1:].astype(bool)
    return {test: Condition(name, tuple(results[passes[:, index], 0])) for index, test in enumerate(tests)}


class FilterIndex:
    """Finds the rows that pass filters, among rows whose columns `read` returns. One sort serves all filters."""

    def __init__(self, read: Callable[[str], np.ndarray]) -> None:
        self._read, self._counts, self._orders = read, dict[str, Ints](), dict[str, Ints]()

    def count(self, conditions: RowFilter) -> int:
        """Return the number of rows that pass a filter, which must have a condition."""
        if len(conditions) > 1:
            return len(self.positions(conditions))
        counts = self._count_codes(conditions[0].column)
        return int(sum(counts[code] for code in conditions[0].codes if code < len(counts)))

    def positions(self, conditions: RowFilter) -> Ints:
        """Return the positions of the rows that pass a filter, in ascending order. It must have a condition."""
        first, *others = sorted(conditions, key=lambda one: self.count((one,))) if conditions[1:] else conditions
        positions = self._find(first)
        for condition in others:
            positions = positions.compress(condition.test(self._read(condition.column).take(positions)))
        return positions

    def _count_codes(self, column: str) -> Ints:
        if column not in self._counts:
            codes = self._read(column)
            self._counts[column] = np.array([0, np.count_nonzero(codes)]) if codes.dtype == bool else np.bincount(codes)
        return self._counts[column]

    def _find(self, condition: Condition) -> Ints:
        codes = self._read(condition.column)
        if codes.dtype == bool:
            return np.flatnonzero(codes)
        counts = self._count_codes(condition.column)
        if condition.column not in self._orders:
            self._orders[condition.column] = np.argsort(codes, kind="stable")
        order, stops = self._orders[condition.column], np.cumsum(counts)
        parts = [order[stops[code] - counts[code] : stops[code]] for code in condition.codes if code < len(counts)]
        return parts[0] if len(parts) == 1 else np.sort(np.concatenate([order[:0], *parts]))
