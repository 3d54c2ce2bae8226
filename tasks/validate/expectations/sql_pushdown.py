"""Evaluate expectations on large sources in SQL.

The engine either counts the unexpected values itself, or reduces the rows to a few on which Great Expectations gives
the same answer as it would on all of them.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from sqlglot import exp

from liftsift.engine import Engine, Sql, sql
from liftsift.engine.sql_builder import DIALECT
from liftsift.spec.expectations.known_types import BOUNDS
from liftsift.tasks.validate.expectations.bind_columns import BoundExpectation
from liftsift.tasks.validate.expectations.row_condition_sql import condition_to_sql, is_comparable, is_in_sql
from liftsift.tasks.validate.expectations.run_great_expectations import Outcome, evaluate_frame, run_expectation
from liftsift.tasks.validate.expectations.typed_rows import FrameLayout, SourceRows, ValueType

# Sums and squares of numbers beyond this overflow differently in SQL and in pandas.
MAX_SAFE_NUMBER = 1e100
# For each value of `ignore_row_if`, how the columns' IS NOT NULL tests are joined to select the rows that count.
NOT_NULL_JOINERS = {"all_values_are_missing": " OR ", "any_value_is_missing": " AND "}


@dataclass(frozen=True)
class SqlEvaluator:
    """Evaluates one expectation in SQL. A method returns None where its answer might differ from the library's."""

    engine: Engine
    view: str
    """The tested columns, s0, s1 and so on, in the rows that meet the row condition."""
    bound: BoundExpectation
    rows: int

    @property
    def value_type(self) -> ValueType:
        """The type of the first tested column."""
        return self.bound.layout.columns["s0"].type

    def argument(self, key: str, default: object = None) -> Any:
        return self.bound.arguments.get(key, default)

    def fetch_frame(self, query: str) -> pd.DataFrame:
        """Return the few rows of a query on the tested columns, typed as the library would see them."""
        layout = self.bound.layout
        tested_only = FrameLayout(
            {name: layout.columns[name] for name in layout.tested}, layout.tested, None, layout.timezone
        )
        rows = exp.select("*").from_(f"({query}) AS few", dialect=DIALECT)
        return tested_only.to_frame(self.engine.fold(rows, list, operator.add))

    def check_reduced(self, query: str) -> Outcome:
        """Run the expectation in the library on a few rows that stand for all, such as the minimum of `{view}`."""
        return replace(evaluate_frame(self.bound, self.fetch_frame(query.format(view=self.view))), rows=self.rows)

    def check_aggregate(self, aggregate_sql: str) -> Outcome:
        """Compute an SQL aggregate over all rows, and compare it with the expectation's bounds."""
        return self.check_statistic(self.engine.value(f"SELECT {aggregate_sql} FROM {self.view}"))

    def check_statistic(self, value: float | None) -> Outcome:
        """Have the library compare one number with the expectation's bounds, or with its exact `value`."""
        bounds = {key: self.argument(key) for key in BOUNDS if key in self.bound.arguments}
        if "value" in self.bound.arguments:
            bounds["min_value"] = bounds["max_value"] = self.argument("value")
        frame = pd.DataFrame({"x": [value]}, dtype=float)
        success, details = run_expectation("expect_column_max_to_be_between", {"column": "x", **bounds}, frame)
        return Outcome(success, self.rows, details=details)

    def check_values(self, condition: Sql, *, include_missing: bool = False) -> Outcome:
        """Count the values that break an SQL condition. Missing values are skipped, unless the test is about them."""
        example = "CAST(NULL AS INTEGER) AS s0" if include_missing else "s0"
        is_evaluated = "TRUE" if include_missing else "s0 IS NOT NULL"
        query = f"""SELECT count(*), count(*) FILTER (WHERE NOT holds), min(s0) FILTER (WHERE NOT holds)
                    FROM (SELECT {example}, $holds AS holds FROM {self.view} WHERE {is_evaluated}) AS evaluated"""
        holds = sql(condition) if isinstance(condition, str) else condition
        evaluated, unexpected, smallest = self.engine.row(sql(query, holds=holds))
        return Outcome.from_counts(self.bound, self.rows, evaluated, unexpected, (smallest,) if unexpected else ())

    def check_range(self, value_sql: str) -> Outcome | None:
        """Count the rows in which an SQL expression lies outside the expectation's numeric bounds."""
        tests = []
        for end, sign in (("min", ">"), ("max", "<")):
            if (bound := self.argument(f"{end}_value")) is None:
                continue
            if not isinstance(bound, float):
                return None
            comparison = sign if self.argument(f"strict_{end}") else f"{sign}="
            tests.append(sql(f"{value_sql} {comparison} $bound", bound=bound))
        return self.check_values(exp.and_(*tests))

    def check_membership(self, *, in_set: bool) -> Outcome | None:
        """Count the values that are outside the `value_set`, or with `in_set` false those that are inside it."""
        members = self.argument("value_set")
        if not all(is_comparable(self.value_type, member) for member in members):
            return None
        is_member = is_in_sql("s0", members)
        return self.check_values(is_member if in_set else exp.not_(is_member))

    def check_uniqueness(self) -> Outcome:
        """Count the rows whose values of the tested columns also occur in another row."""
        tested = self.bound.layout.tested
        columns = ", ".join(tested)
        joiner = NOT_NULL_JOINERS.get(self.argument("ignore_row_if", "all_values_are_missing"))
        is_evaluated = joiner.join(f"{name} IS NOT NULL" for name in tested) if joiner else "TRUE"
        groups = f"(SELECT {columns}, count(*) AS n FROM {self.view} WHERE {is_evaluated} GROUP BY {columns}) AS alike"
        evaluated, unexpected = self.engine.row(f"SELECT sum(n), sum(n) FILTER (WHERE n > 1) FROM {groups}")
        example: tuple[Any, ...] = ()
        if unexpected:
            # The library is given the smallest repeated row twice, so that the example is in its own form.
            smallest = self.fetch_frame(f"SELECT {columns} FROM {groups} WHERE n > 1 ORDER BY {columns} LIMIT 1")
            example = evaluate_frame(self.bound, pd.concat([smallest, smallest], ignore_index=True)).example
        return Outcome.from_counts(self.bound, self.rows, int(evaluated or 0), int(unexpected or 0), example)

    def has_safe_numbers(self) -> bool:
        """Return whether the tested column is numeric, and small enough that its sums and squares cannot overflow."""
        return self.value_type in ("number", "single") and not self.engine.value(
            sql(f"SELECT count(*) FROM {self.view} WHERE abs(s0::DOUBLE) > $largest", largest=MAX_SAFE_NUMBER)
        )

    def quantiles(self, *probabilities: float) -> list[float]:
        """Return interpolated quantiles of the tested column, or an empty list if it has no values."""
        return self.engine.quantiles(f"SELECT s0::DOUBLE FROM {self.view}", probabilities, interpolate=True)

    def mean_and_sd(self) -> tuple[float | None, float | None]:
        mean, sd = self.engine.row(f"SELECT favg(s0::DOUBLE), stddev_samp(s0::DOUBLE) FROM {self.view}")
        return mean, sd

    def check_z_scores(self) -> Outcome:
        """Count the values whose z-score reaches the `threshold`. If the column does not vary, every value passes."""
        mean, sd = self.mean_and_sd()
        if mean is None or not sd:
            return self.check_values("s0 IS NOT NULL")
        test = "abs($z) < abs($threshold)" if self.argument("double_sided") else "$z < $threshold"
        z_score = sql("(s0 - $mean) / $sd", mean=mean, sd=sd)
        return self.check_values(sql(test, z=z_score, threshold=self.argument("threshold")))

    def check_outliers(self) -> Outcome:
        """Count the outliers: values over `multiplier` standard deviations from the mean, or IQRs from a quartile."""
        multiplier, is_inlier = self.argument("multiplier", 1.5), sql("s0 IS NOT NULL")
        if self.argument("method") == "std":
            mean, sd = self.mean_and_sd()
            if mean is not None and sd is not None:
                test = "abs(s0 - $mean) < $distance" if multiplier * sd > 0 else "s0 = $mean"
                is_inlier = sql(test, mean=mean, distance=multiplier * sd)
        elif quartiles := self.quantiles(0.25, 0.75):
            lower, upper = quartiles
            distance = multiplier * (upper - lower)
            is_inlier = sql("s0 >= $low AND s0 <= $high", low=lower - distance, high=upper + distance)
        return self.check_values(is_inlier)

    def check_quantile_ranges(self) -> Outcome | None:
        """Find each quantile in SQL, and have the library compare it with its range as a column of one value.

        As in the library's default, a quantile is the value at the nearest rank, and a tie goes to the even rank.
        """
        ranges = self.argument("quantile_ranges")
        if self.argument("allow_relative_error", "nearest") != "nearest":
            return None
        probabilities = ranges["quantiles"]
        count, observed = self.engine.order_statistics(
            f"SELECT s0::DOUBLE FROM {self.view}", lambda n: [round((n - 1) * p) for p in probabilities] if n else []
        )
        if not count:
            return None
        success = True
        for probability, bounds, value in zip(probabilities, ranges["value_ranges"], observed, strict=True):
            arguments = {"column": "s0", "quantile_ranges": {"quantiles": [probability], "value_ranges": [bounds]}}
            is_in_range, _ = run_expectation(self.bound.type, arguments, pd.DataFrame({"s0": [value]}))
            success &= is_in_range
        return Outcome(success, self.rows, details={"observed_value": {"values": observed}})


_COUNTS = "(SELECT s0, count(*) AS n FROM {view} WHERE s0 IS NOT NULL GROUP BY s0)"
_DISTINCT = "SELECT DISTINCT s0 FROM {view}"
_MODES = f"SELECT s0 FROM {_COUNTS} AS counts JOIN (SELECT max(n) AS n FROM {_COUNTS} AS again) AS most USING (n)"

# How each type of expectation, without its prefix `expect_`, is evaluated. `e` is the SqlEvaluator.
Method = Callable[[SqlEvaluator], Outcome | None]
METHODS: dict[str, Method] = {
    "column_values_to_be_null": lambda e: e.check_values("s0 IS NULL", include_missing=True),
    "column_values_to_not_be_null": lambda e: e.check_values("s0 IS NOT NULL", include_missing=True),
    "column_values_to_be_between": lambda e: e.check_range("s0") if e.value_type == "number" else None,
    "column_value_lengths_to_be_between": lambda e: e.check_range("length(s0)") if e.value_type == "text" else None,
    "column_values_to_be_in_set": lambda e: e.check_membership(in_set=True),
    "column_values_to_not_be_in_set": lambda e: e.check_membership(in_set=False),
    "column_values_to_be_unique": SqlEvaluator.check_uniqueness,
    "compound_columns_to_be_unique": SqlEvaluator.check_uniqueness,
    "column_min_to_be_between": lambda e: e.check_reduced("SELECT min(s0) AS s0 FROM {view}"),
    "column_max_to_be_between": lambda e: e.check_reduced("SELECT max(s0) AS s0 FROM {view}"),
    "column_distinct_values_to_be_in_set": lambda e: e.check_reduced(_DISTINCT),
    "column_distinct_values_to_contain_set": lambda e: e.check_reduced(_DISTINCT),
    "column_distinct_values_to_equal_set": lambda e: e.check_reduced(_DISTINCT),
    "column_most_common_value_to_be_in_set": lambda e: e.check_reduced(_MODES),
    "column_unique_value_count_to_be_between": lambda e: e.check_aggregate("count(DISTINCT s0)"),
    "column_proportion_of_unique_values_to_be_between": lambda e: e.check_aggregate(
        "count(DISTINCT s0) / greatest(count(s0), 1)"
    ),
    "column_proportion_of_non_null_values_to_be_between": lambda e: e.check_aggregate(
        "count(s0) / greatest(count(*), 1)"
    ),
    "table_row_count_to_be_between": lambda e: e.check_statistic(e.rows),
    "table_row_count_to_equal": lambda e: e.check_statistic(e.rows),
}
# These are used only on a column that has safe numbers.
NUMERIC_METHODS: dict[str, Method] = {
    "column_mean_to_be_between": lambda e: e.check_statistic(e.mean_and_sd()[0]),
    "column_stdev_to_be_between": lambda e: e.check_statistic(e.mean_and_sd()[1]),
    "column_sum_to_be_between": lambda e: e.check_aggregate("coalesce(fsum(s0::DOUBLE), 0)"),
    "column_median_to_be_between": lambda e: e.check_statistic(min(e.quantiles(0.5), default=None)),
    "column_quantile_values_to_be_between": SqlEvaluator.check_quantile_ranges,
    "column_value_z_scores_to_be_less_than": SqlEvaluator.check_z_scores,
    "column_values_to_not_be_outliers": SqlEvaluator.check_outliers,
}


def evaluate_in_sql(bound: BoundExpectation, rows: SourceRows) -> Outcome | None:
    """Evaluate an expectation in SQL, or return None if SQL is not known to agree with the library on it."""
    kind, layout, engine = bound.type.removeprefix("expect_"), bound.layout, rows.engine
    condition = condition_to_sql(layout.condition, layout.columns) if layout.condition else exp.true()
    if condition is None or kind not in METHODS | NUMERIC_METHODS:
        return None
    view = engine.view(exp.select(*layout.tested).from_(rows.query(layout).subquery("typed")).where(condition))
    count = engine.value(f"SELECT count(*) FROM {view}") if layout.condition else rows.count
    evaluator = SqlEvaluator(engine, view, bound, count)
    if kind in METHODS:
        return METHODS[kind](evaluator)
    return NUMERIC_METHODS[kind](evaluator) if evaluator.has_safe_numbers() else None
