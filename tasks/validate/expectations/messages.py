"""What an expectation asked for and what was seen, in words."""

import ast
from collections.abc import Callable, Iterable
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from liftsift.formatting import counted, exact, listing, percent, printable, quoted
from liftsift.spec import Expectation
from liftsift.tasks.validate.expectations.run_great_expectations import Outcome

Words = Callable[[Expectation], str]
LONGEST_FAULT = 300


def shown(value: Any) -> str:
    if value is None or pd.isna(value) is True:
        return "no value"
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, int | np.integer) and abs(int(value)) >= 10**10:
        return str(value)
    if isinstance(value, Real | Decimal):
        return exact(float(value))
    if isinstance(value, list | tuple):
        return f"({', '.join(map(shown, value))})"
    return (
        str(pd.Timestamp(value) if isinstance(value, np.datetime64) else value)
        if isinstance(value, date | np.datetime64)
        else quoted(value)
    )


def _any(members: Iterable[object] | None, joiner: str = "or") -> str:
    return listing(map(shown, members or ()), joiner=joiner) or "nothing"


def _all(members: Iterable[object] | None) -> str:
    return _any(members, "and")


def _range(e: Expectation) -> str:
    bounds = (
        ("above" if e.strict_min else "at least", e.min_value),
        ("below" if e.strict_max else "at most", e.max_value),
    )
    words = [f"{word} {end if isinstance(end, str) else exact(end)}" for word, end in bounds if end is not None]
    return " and ".join(words) or "anything"


def _matching(e: Expectation) -> str:
    patterns = e.regex_list or e.like_pattern_list or [e.regex or e.like_pattern or ""]
    return f"{'not ' * ('_not_' in e.type)}match {_all(patterns) if e.match_on == 'all' else _any(patterns)}"


def _quantile_ranges(e: Expectation) -> str:
    ranges = e.arguments["quantile_ranges"]
    return listing(
        f"{_range(e.model_copy(update={'min_value': low, 'max_value': high}))} at {exact(100 * share)}%"
        for share, (low, high) in zip(ranges["quantiles"], ranges["value_ranges"], strict=True)
    )


# Each follows "should".
DEMANDS: dict[str, Words] = {
    "column_values_to_be_null": lambda e: "be missing",
    "column_values_to_not_be_null": lambda e: "be present",
    "column_values_to_be_unique": lambda e: "be unique",
    "column_values_to_be_between": lambda e: f"be {_range(e)}",
    "column_values_to_be_in_set": lambda e: f"be {_any(e.value_set)}",
    "column_values_to_not_be_in_set": lambda e: f"not be {_any(e.value_set)}",
    "column_values_to_be_of_type": lambda e: f"be of the type {shown(e.type_)}",
    "column_type_to_be": lambda e: f"be of the type {shown(e.type_)}",
    "column_values_to_be_in_type_list": lambda e: f"be of the type {_any(e.type_list)}",
    "column_value_lengths_to_be_between": lambda e: f"have a length {_range(e)}",
    "column_value_lengths_to_equal": lambda e: f"have a length of {shown(e.value)}",
    **{
        f"column_values_to_{no}match_{form}{many}": _matching
        for no in ("", "not_")
        for form in ("regex", "like_pattern")
        for many in ("", "_list")
    },
    "column_values_to_match_strftime_format": lambda e: f"be times in the format {shown(e.strftime_format)}",
    "column_values_to_be_dateutil_parseable": lambda e: "be dates or times",
    "column_values_to_be_json_parseable": lambda e: "be JSON",
    "column_values_to_match_json_schema": lambda e: "be JSON that fits the schema",
    "column_values_to_be_increasing": lambda e: f"{'rise' if e.strictly else 'never fall'} from row to row",
    "column_values_to_be_decreasing": lambda e: f"{'fall' if e.strictly else 'never rise'} from row to row",
    "column_values_to_not_be_outliers": lambda e: (
        f"lie within {exact(e.arguments.get('multiplier', 1.5))} "
        + ("standard deviations of the mean" if e.method == "std" else "interquartile ranges of the quartiles")
    ),
    "column_value_z_scores_to_be_less_than": lambda e: (
        f"be less than {shown(e.threshold)} standard deviations {'from' if e.double_sided else 'above'} the mean"
    ),
    "column_distinct_values_to_be_in_set": lambda e: f"be {_any(e.value_set)}",
    "column_distinct_values_to_contain_set": lambda e: f"include {_all(e.value_set)}",
    "column_distinct_values_to_equal_set": lambda e: f"include {_all(e.value_set)}, and no others",
    "column_pair_values_a_to_be_greater_than_b": lambda e: (
        f"have the first {'at least as great as' if e.or_equal else 'greater than'} the second"
    ),
    "column_pair_values_to_be_equal": lambda e: "be equal",
    "column_pair_values_to_be_in_set": lambda e: f"be {_any(e.value_pairs_set)}",
    "multicolumn_sum_to_equal": lambda e: f"add up to {shown(e.sum_total)}",
    "multicolumn_values_to_be_equal": lambda e: "be equal",
    "select_column_values_to_be_unique_within_record": lambda e: "differ within each row",
    "compound_columns_to_be_unique": lambda e: "be unique together",
}
# What is measured, and what that should be.
STATISTICS: dict[str, tuple[str, Words]] = {
    "column_min_to_be_between": ("minimum", _range),
    "column_max_to_be_between": ("maximum", _range),
    "column_mean_to_be_between": ("mean", _range),
    "column_median_to_be_between": ("median", _range),
    "column_sum_to_be_between": ("sum", _range),
    "column_stdev_to_be_between": ("standard deviation", _range),
    "column_unique_value_count_to_be_between": ("number of different values", _range),
    "column_proportion_of_unique_values_to_be_between": ("share of different values", _range),
    "column_proportion_of_non_null_values_to_be_between": ("share of rows with a value", _range),
    "column_quantile_values_to_be_between": ("list of quantiles", _quantile_ranges),
    "column_most_common_value_to_be_in_set": (
        "most common value",
        lambda e: _any(e.value_set) + ("" if e.ties_okay else ", with no tie"),
    ),
    "column_kl_divergence_to_be_less_than": (
        "divergence from the expected distribution",
        lambda e: "anything" if e.threshold is None else f"at most {exact(e.threshold)}",
    ),
    "table_row_count_to_be_between": ("number of rows", _range),
    "table_row_count_to_equal": ("number of rows", lambda e: shown(e.value)),
    "table_row_count_to_equal_other_table": ("number of rows", lambda e: f"that of {quoted(e.other_table_name)}"),
    "table_column_count_to_be_between": ("number of columns", _range),
    "table_column_count_to_equal": ("number of columns", lambda e: shown(e.value)),
}


def message(expectation: Expectation, outcome: Outcome, header: list[str]) -> str:
    kind, subject = expectation.type.removeprefix("expect_"), _subject(expectation)
    opening = f"{printable(expectation.description.strip()).rstrip('.')}. " if expectation.description else ""
    if kind in STATISTICS:
        measure, demand = STATISTICS[kind]
        seen = "" if outcome.fault else f" is {_observed(expectation, outcome)}, and"
        other = f", which is {outcome.found['other']:,}" if "other" in outcome.found else ""
        return f"{opening}The {measure} of {subject}{seen} should be {demand(expectation)}{other}.{_fault(outcome)}"
    if expectation.kind.scope == "schema":
        return opening + _of_columns(expectation, outcome, header)
    demand_words = DEMANDS[kind](expectation) if kind in DEMANDS else f"meet {expectation.type}"
    mostly = expectation.mostly
    some = "Values" if mostly in (None, 1) else f"At least {exact(100 * (mostly or 0))}% of the values"
    return f"{opening}{some} of {subject} should {demand_words}.{_fault(outcome) or _seen(expectation, outcome)}"


def _subject(expectation: Expectation) -> str:
    source = quoted(expectation.source)
    subject = f"{_all(expectation.subjects)} in {source}" if expectation.subjects else source
    if condition := expectation.condition:
        return f"{subject}, where {printable(ast.unparse(condition))[:LONGEST_FAULT]},"
    return subject


def _fault(outcome: Outcome) -> str:
    if not outcome.fault:
        return ""
    cause = printable(" ".join(outcome.fault.split()))[:LONGEST_FAULT]
    return f" That cannot be judged: {cause}{'' if cause.endswith(('.', '?')) else '.'}"


def _observed(expectation: Expectation, outcome: Outcome) -> str:
    value = outcome.found.get("observed_value")
    if isinstance(value, dict) and "values" in value:
        return _all(value["values"])
    if isinstance(value, list):
        return _all(value) if value else "unknown"
    if value is None:
        return "infinite" if expectation.partition_object and outcome.rows else "unknown"
    return shown(value)


def _seen(expectation: Expectation, outcome: Outcome) -> str:
    noun = "row" if len(expectation.subjects) > 1 else "value"
    if outcome.judged is None:
        parts = [
            _some(outcome.found, "unexpected", "other value", "Found"),
            _some(outcome.found, "missing", "value", "Did not find"),
            f" Found {shown(seen)}." if (seen := outcome.found.get("observed_value")) is not None else "",
        ]
        return "".join(parts) or (" They do." if outcome.success else " They do not.")
    if not outcome.unexpected:
        return f" All {outcome.judged:,} meet that." if outcome.judged else f" There is no {noun} to judge."
    share, example = percent(outcome.unexpected / outcome.judged), outcome.example
    named = any(each is not None for each in example) and not expectation.type.endswith("null")
    such = f", such as {shown(example if example[1:] else example[0])}" if named else ""
    return f" Of {counted(outcome.judged, noun)}, {outcome.unexpected:,} ({share}) fall short{such}."


def _some(found: Any, key: str, noun: str, verb: str) -> str:
    """Where the library lists only some, which ones is a matter of chance."""
    if not (count := found.get(f"{key}_count")):
        return ""
    listed = found.get(f"partial_{key}_list") or []
    names = f": {listing(sorted(map(shown, listed)))}" if len(listed) == count else ""
    return f" {verb} {counted(count, noun)}{names}."


def _of_columns(expectation: Expectation, outcome: Outcome, header: list[str]) -> str:
    wanted = expectation.column_list or expectation.column_set or list(filter(None, [expectation.column]))
    is_closed = not expectation.column and expectation.exact_match is not False
    demand = f"the column{'s' * (len(wanted) != 1)} {_all(wanted)}" + ", and no others" * is_closed
    demand += ", in that order" * (expectation.column_list is not None)
    demand += "" if expectation.column_index is None else f" at index {expectation.column_index}"
    lacking, extra = [each for each in wanted if each not in header], [each for each in header if each not in wanted]
    faults = [f"It lacks {_all(lacking)}."] * bool(lacking) + [f"It also has {_all(extra)}."] * bool(
        extra and is_closed
    )
    seen = (
        "It does."
        if outcome.success
        else " ".join(faults) or f"Their order is {listing(map(quoted, header), most=30)}."
    )
    return f"{quoted(expectation.source)} should have {demand}. {seen}"
