"""For large sources: the engine counts, or reduces the rows to a few on which the library gives the same answer."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from sqlglot import exp

from liftsift.engine import Engine, Sql, sql
from liftsift.engine.sql_builder import DIALECT
from liftsift.spec.expectations.known_types import BOUNDS
from liftsift.tasks.validate.expectations.bind_columns import Question
from liftsift.tasks.validate.expectations.row_condition_sql import among, as_sql, is_comparable
from liftsift.tasks.validate.expectations.run_great_expectations import Outcome, asked, on_frame
from liftsift.tasks.validate.expectations.typed_rows import Rows, Shape, Sort

VIEW = "expected_rows"
LARGEST = 1e100
IGNORED_ROWS = {"all_values_are_missing": " OR ", "any_value_is_missing": " AND "}


@dataclass(frozen=True)
class Summary:
    """`VIEW` has the question's subjects, s0 and so on, in its `rows`. A method gives None where it might not agree."""

    engine: Engine
    question: Question
    rows: int

    @property
    def sort(self) -> Sort:
        return self.question.shape.fields["s0"].sort

    def argument(self, key: str, default: object = None) -> Any:
        return self.question.arguments.get(key, default)

    def frame(self, query: str) -> pd.DataFrame:
        shape = self.question.shape
        subjects = Shape({name: shape.fields[name] for name in shape.subjects}, shape.subjects, None, shape.timezone)
        rows = exp.select("*").from_(f"({query}) AS few", dialect=DIALECT)
        return subjects.frame(self.engine.fold(rows, list, operator.add))

    def on_few(self, query: str) -> Outcome:
        return replace(on_frame(self.question, self.frame(query)), rows=self.rows)

    def statistic(self, measure: str) -> Outcome:
        return self.between(self.engine.value(f"SELECT {measure} FROM {VIEW}"))

    def between(self, value: float | None) -> Outcome:
        bounds = {key: self.argument(key) for key in BOUNDS if key in self.question.arguments}
        bounds |= dict.fromkeys(BOUNDS[:2], self.argument("value")) if "value" in self.question.arguments else {}
        frame = pd.DataFrame({"x": [value]}, dtype=float)
        success, found = asked("expect_column_max_to_be_between", {"column": "x", **bounds}, frame)
        return Outcome(success, self.rows, found=found)

    def each(self, holds: Sql, *, judged: str = "s0 IS NOT NULL") -> Outcome:
        query = f"""SELECT count(*), count(*) FILTER (WHERE NOT holds), min(s0) FILTER (WHERE NOT holds)
                    FROM (SELECT {"s0" if judged != "TRUE" else "CAST(NULL AS INTEGER) AS s0"}, $holds AS holds
                          FROM {VIEW} WHERE {judged}) AS judged"""
        total, broken, least = self.engine.row(sql(query, holds=sql(holds) if isinstance(holds, str) else holds))
        return Outcome.of_counts(self.question, self.rows, total, broken, (least,) if broken else ())

    def within(self, value: str) -> Outcome | None:
        signs = {"min": ">", "max": "<"}
        bounds = {end: bound for end in signs if (bound := self.argument(f"{end}_value")) is not None}
        if not all(isinstance(each, float) for each in bounds.values()):
            return None
        tests = [
            sql(f"{value} {signs[end]}{'' if self.argument(f'strict_{end}') else '='} $bound", bound=bound)
            for end, bound in bounds.items()
        ]
        return self.each(exp.and_(*tests))

    def in_set(self, *, wanted: bool) -> Outcome | None:
        members = self.argument("value_set")
        if not all(is_comparable(self.sort, each) for each in members):
            return None
        return self.each(among("s0", members) if wanted else exp.not_(among("s0", members)))

    def unique(self) -> Outcome:
        subjects = self.question.shape.subjects
        names, joiner = ", ".join(subjects), IGNORED_ROWS.get(self.argument("ignore_row_if", "all_values_are_missing"))
        judged = joiner.join(f"{name} IS NOT NULL" for name in subjects) if joiner else "TRUE"
        groups = f"(SELECT {names}, count(*) AS n FROM {VIEW} WHERE {judged} GROUP BY {names}) AS alike"
        total, broken = self.engine.row(f"SELECT sum(n), sum(n) FILTER (WHERE n > 1) FROM {groups}")
        example: tuple[Any, ...] = ()
        if broken:
            least = self.frame(f"SELECT {names} FROM {groups} WHERE n > 1 ORDER BY {names} LIMIT 1")
            example = on_frame(self.question, pd.concat([least, least], ignore_index=True)).example
        return Outcome.of_counts(self.question, self.rows, int(total or 0), int(broken or 0), example)

    def of_numbers(self, work: Callable[["Summary"], Outcome | None]) -> Outcome | None:
        """Sums and squares of larger numbers overflow in different ways."""
        is_tame = self.sort in ("number", "single") and not self.engine.value(
            sql(f"SELECT count(*) FROM {VIEW} WHERE abs(s0::DOUBLE) > $largest", largest=LARGEST)
        )
        return work(self) if is_tame else None

    def quantiles(self, *shares: float) -> list[float]:
        return self.engine.quantiles(f"SELECT s0::DOUBLE FROM {VIEW}", shares, between=True)

    def moments(self) -> tuple[float | None, float | None]:
        mean, deviation = self.engine.row(f"SELECT favg(s0::DOUBLE), stddev_samp(s0::DOUBLE) FROM {VIEW}")
        return mean, deviation

    def z_scores(self) -> Outcome:
        (mean, deviation), threshold = self.moments(), self.argument("threshold")
        if mean is None or not deviation:
            return self.each("s0 IS NOT NULL")
        test = "abs($z) < abs($threshold)" if self.argument("double_sided") else "$z < $threshold"
        return self.each(sql(test, z=sql("(s0 - $mean) / $sd", mean=mean, sd=deviation), threshold=threshold))

    def outliers(self) -> Outcome:
        times, holds = self.argument("multiplier", 1.5), sql("s0 IS NOT NULL")
        if self.argument("method") == "std":
            mean, deviation = self.moments()
            if mean is not None and deviation is not None:
                test = "abs(s0 - $mean) < $reach" if times * deviation > 0 else "s0 = $mean"
                holds = sql(test, mean=mean, reach=times * deviation)
        elif quartiles := self.quantiles(0.25, 0.75):
            reach = times * (quartiles[1] - quartiles[0])
            holds = sql("s0 >= $low AND s0 <= $high", low=quartiles[0] - reach, high=quartiles[1] + reach)
        return self.each(holds)

    def quantile_ranges(self) -> Outcome | None:
        """Each quantile is judged as a column of one value. pandas' default is the nearest, and a tie goes to even."""
        ranges, success = self.argument("quantile_ranges"), True
        if self.argument("allow_relative_error", "nearest") != "nearest":
            return None
        count, observed = self.engine.values_at(
            f"SELECT s0::DOUBLE FROM {VIEW}", lambda n: [round((n - 1) * share) for share in ranges["quantiles"] if n]
        )
        if not count:
            return None
        for share, bounds, value in zip(ranges["quantiles"], ranges["value_ranges"], observed, strict=True):
            one = {"column": "s0", "quantile_ranges": {"quantiles": [share], "value_ranges": [bounds]}}
            success &= asked(self.question.type, one, pd.DataFrame({"s0": [value]}))[0]
        return Outcome(success, self.rows, found={"observed_value": {"values": observed}})


_COUNTS = f"(SELECT s0, count(*) AS n FROM {VIEW} WHERE s0 IS NOT NULL GROUP BY s0)"
_DISTINCT = f"SELECT DISTINCT s0 FROM {VIEW}"
_MODES = f"SELECT s0 FROM {_COUNTS} AS counts JOIN (SELECT max(n) AS n FROM {_COUNTS} AS again) AS most USING (n)"

Method = Callable[[Summary], Outcome | None]
OF_ANY: dict[str, Method] = {
    "column_values_to_be_null": lambda s: s.each("s0 IS NULL", judged="TRUE"),
    "column_values_to_not_be_null": lambda s: s.each("s0 IS NOT NULL", judged="TRUE"),
    "column_values_to_be_between": lambda s: s.within("s0") if s.sort == "number" else None,
    "column_value_lengths_to_be_between": lambda s: s.within("length(s0)") if s.sort == "text" else None,
    "column_values_to_be_in_set": lambda s: s.in_set(wanted=True),
    "column_values_to_not_be_in_set": lambda s: s.in_set(wanted=False),
    "column_values_to_be_unique": Summary.unique,
    "compound_columns_to_be_unique": Summary.unique,
    "column_min_to_be_between": lambda s: s.on_few(f"SELECT min(s0) AS s0 FROM {VIEW}"),
    "column_max_to_be_between": lambda s: s.on_few(f"SELECT max(s0) AS s0 FROM {VIEW}"),
    "column_distinct_values_to_be_in_set": lambda s: s.on_few(_DISTINCT),
    "column_distinct_values_to_contain_set": lambda s: s.on_few(_DISTINCT),
    "column_distinct_values_to_equal_set": lambda s: s.on_few(_DISTINCT),
    "column_most_common_value_to_be_in_set": lambda s: s.on_few(_MODES),
    "column_unique_value_count_to_be_between": lambda s: s.statistic("count(DISTINCT s0)"),
    "column_proportion_of_unique_values_to_be_between": lambda s: s.statistic(
        "count(DISTINCT s0) / greatest(count(s0), 1)"
    ),
    "column_proportion_of_non_null_values_to_be_between": lambda s: s.statistic("count(s0) / greatest(count(*), 1)"),
    "table_row_count_to_be_between": lambda s: s.between(s.rows),
    "table_row_count_to_equal": lambda s: s.between(s.rows),
}
OF_NUMBERS: dict[str, Method] = {
    "column_mean_to_be_between": lambda s: s.between(s.moments()[0]),
    "column_stdev_to_be_between": lambda s: s.between(s.moments()[1]),
    "column_sum_to_be_between": lambda s: s.statistic("coalesce(fsum(s0::DOUBLE), 0)"),
    "column_median_to_be_between": lambda s: s.between(min(s.quantiles(0.5), default=None)),
    "column_quantile_values_to_be_between": Summary.quantile_ranges,
    "column_value_z_scores_to_be_less_than": Summary.z_scores,
    "column_values_to_not_be_outliers": Summary.outliers,
}


def summarised(question: Question, rows: Rows) -> Outcome | None:
    """None where SQL is not known to agree with the library."""
    kind, shape, engine = question.type.removeprefix("expect_"), question.shape, rows.engine
    chosen = as_sql(shape.condition, shape.fields) if shape.condition else exp.true()
    if chosen is None or kind not in OF_ANY | OF_NUMBERS:
        return None
    engine.view(VIEW, exp.select(*shape.subjects).from_(rows.query(shape).subquery("typed")).where(chosen))
    count = engine.value(f"SELECT count(*) FROM {VIEW}") if shape.condition else rows.count
    summary = Summary(engine, question, count)
    return OF_ANY[kind](summary) if kind in OF_ANY else summary.of_numbers(OF_NUMBERS[kind])
