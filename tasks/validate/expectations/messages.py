"""The message of an expectation's check: what it requires, and what was found."""

import ast
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from liftsift.formatting import escape_control_characters, format_exact, format_percent, join_names, pluralize, quote
from liftsift.spec import Expectation
from liftsift.tasks.validate.expectations.run_great_expectations import Outcome
from liftsift.tasks.validate.wording import inflect

Describe = Callable[[Expectation], str]
# Row conditions and errors are cut to this many characters.
MAX_QUOTED_LENGTH = 300


def format_value(value: Any) -> str:
    """Format a cell's value or an argument for a message. Text is quoted, and long integers keep every digit."""
    if value is None or pd.isna(value) is True:
        return "no value"
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, int | np.integer) and abs(int(value)) >= 10**10:
        return str(value)
    if isinstance(value, Real | Decimal):
        return format_exact(float(value))
    if isinstance(value, list | tuple):
        return f"({', '.join(map(format_value, value))})"
    if isinstance(value, np.datetime64):
        return str(pd.Timestamp(value))
    return str(value) if isinstance(value, date) else quote(value)


def _list_or(values: Iterable[object] | None) -> str:
    return join_names(map(format_value, values or ()), joiner="or") or "nothing"


def _list_and(values: Iterable[object] | None) -> str:
    return join_names(map(format_value, values or ())) or "nothing"


def _describe_bounds(expectation: Expectation) -> str:
    """Return words such as "at least 0 and below 100"."""
    bounds = {
        "above" if expectation.strict_min else "at least": expectation.min_value,
        "below" if expectation.strict_max else "at most": expectation.max_value,
    }
    phrases = [
        f"{comparison} {bound if isinstance(bound, str) else format_exact(bound)}"
        for comparison, bound in bounds.items()
        if bound is not None
    ]
    return " and ".join(phrases) or "anything"


def _describe_patterns(expectation: Expectation) -> str:
    """Return words such as `not match the SQL LIKE patterns "a%" or "b%"`."""
    patterns = (
        expectation.regex_list or expectation.like_pattern_list or [expectation.regex or expectation.like_pattern or ""]
    )
    verb = "not match" if "_not_" in expectation.type else "match"
    syntax = "regular expression" if "regex" in expectation.type else "SQL LIKE pattern"
    verb += f" the {inflect(len(patterns), syntax, f'{syntax}s')}"
    return f"{verb} {_list_and(patterns) if expectation.match_on == 'all' else _list_or(patterns)}"


def _describe_quantile_ranges(expectation: Expectation) -> str:
    """Return words such as "at least 1 for the 25% quantile; at most 9 for the 75% quantile"."""
    ranges = expectation.arguments["quantile_ranges"]
    phrases = []
    for probability, (low, high) in zip(ranges["quantiles"], ranges["value_ranges"], strict=True):
        bounds = _describe_bounds(expectation.model_copy(update={"min_value": low, "max_value": high}))
        phrases.append(f"{bounds} for the {format_exact(100 * probability)}% quantile")
    return f"{'; '.join(phrases)}, with a tolerance of 0.01%"


# What each type of expectation about values requires, in words that follow "should". `e` is the expectation.
REQUIREMENTS: dict[str, Describe] = {
    "column_values_to_be_null": lambda e: "be missing",
    "column_values_to_not_be_null": lambda e: "be present",
    "column_values_to_be_unique": lambda e: "be unique",
    "column_values_to_be_between": lambda e: f"be {_describe_bounds(e)}",
    "column_values_to_be_in_set": lambda e: f"be {_list_or(e.value_set)}",
    "column_values_to_not_be_in_set": lambda e: f"not be {_list_or(e.value_set)}",
    "column_values_to_be_of_type": lambda e: f"be of the type {format_value(e.type_)}",
    "column_type_to_be": lambda e: f"be of the type {format_value(e.type_)}",
    "column_values_to_be_in_type_list": lambda e: f"be of the type {_list_or(e.type_list)}",
    "column_value_lengths_to_be_between": lambda e: f"have a length of {_describe_bounds(e)}",
    "column_value_lengths_to_equal": lambda e: f"have a length of {format_value(e.value)}",
    **{
        f"column_values_to_{negation}match_{syntax}{suffix}": _describe_patterns
        for negation in ("", "not_")
        for syntax in ("regex", "like_pattern")
        for suffix in ("", "_list")
    },
    "column_values_to_match_strftime_format": lambda e: f"be times in the format {format_value(e.strftime_format)}",
    "column_values_to_be_dateutil_parseable": lambda e: "be dates or times",
    "column_values_to_be_json_parseable": lambda e: "be JSON",
    "column_values_to_match_json_schema": lambda e: "be JSON that fits the schema",
    "column_values_to_be_increasing": lambda e: f"{'rise' if e.strictly else 'never fall'} from row to row",
    "column_values_to_be_decreasing": lambda e: f"{'fall' if e.strictly else 'never rise'} from row to row",
    "column_values_to_not_be_outliers": lambda e: (
        f"lie within {format_exact(e.arguments.get('multiplier', 1.5))} "
        + ("standard deviations of the mean" if e.method == "std" else "interquartile ranges of the quartiles")
    ),
    "column_value_z_scores_to_be_less_than": lambda e: (
        f"be less than {format_value(e.threshold)} standard deviations {'from' if e.double_sided else 'above'} the mean"
    ),
    "column_distinct_values_to_be_in_set": lambda e: f"be {_list_or(e.value_set)}",
    "column_distinct_values_to_contain_set": lambda e: f"include {_list_and(e.value_set)}",
    "column_distinct_values_to_equal_set": lambda e: f"include {_list_and(e.value_set)}, and no others",
    "column_pair_values_a_to_be_greater_than_b": lambda e: (
        f"have the first {'at least as great as' if e.or_equal else 'greater than'} the second"
    ),
    "column_pair_values_to_be_equal": lambda e: "equal each other",
    "column_pair_values_to_be_in_set": lambda e: f"be {_list_or(e.value_pairs_set)}",
    "multicolumn_sum_to_equal": lambda e: f"add up to {format_value(e.sum_total)}",
    "multicolumn_values_to_be_equal": lambda e: "equal each other",
    "select_column_values_to_be_unique_within_record": lambda e: "differ within each row",
    "compound_columns_to_be_unique": lambda e: "be unique together",
}
# For each type of expectation about a statistic: its name, and what it should be, in words that follow "should be".
STATISTICS: dict[str, tuple[str, Describe]] = {
    "column_min_to_be_between": ("minimum", _describe_bounds),
    "column_max_to_be_between": ("maximum", _describe_bounds),
    "column_mean_to_be_between": ("mean", _describe_bounds),
    "column_median_to_be_between": ("median", _describe_bounds),
    "column_sum_to_be_between": ("sum", _describe_bounds),
    "column_stdev_to_be_between": ("standard deviation", _describe_bounds),
    "column_unique_value_count_to_be_between": ("number of distinct values", _describe_bounds),
    "column_proportion_of_unique_values_to_be_between": ("proportion of distinct values", _describe_bounds),
    "column_proportion_of_non_null_values_to_be_between": ("proportion of rows with a value", _describe_bounds),
    "column_quantile_values_to_be_between": ("list of quantiles", _describe_quantile_ranges),
    "column_most_common_value_to_be_in_set": (
        "most common value",
        lambda e: _list_or(e.value_set) + ("" if e.ties_okay else ", with no tie"),
    ),
    "column_kl_divergence_to_be_less_than": (
        "Kullback-Leibler divergence from the expected distribution",
        lambda e: "anything" if e.threshold is None else f"at most {format_exact(e.threshold)}",
    ),
    "table_row_count_to_be_between": ("number of rows", _describe_bounds),
    "table_row_count_to_equal": ("number of rows", lambda e: format_value(e.value)),
    "table_row_count_to_equal_other_table": ("number of rows", lambda e: f"that of {quote(e.other_table_name)}"),
    "table_column_count_to_be_between": ("number of columns", _describe_bounds),
    "table_column_count_to_equal": ("number of columns", lambda e: format_value(e.value)),
}


def describe_outcome(expectation: Expectation, outcome: Outcome, header: list[str]) -> str:
    """Return an expectation's message: its `description` if it has one, what it requires, and what was found."""
    kind = expectation.type.removeprefix("expect_")
    sentences = []
    if expectation.description:
        sentences.append(f"{escape_control_characters(expectation.description.strip()).rstrip('.')}.")
    if kind in STATISTICS:
        sentences.append(_describe_statistic(expectation, outcome, kind))
        if outcome.error:
            sentences.append(_describe_error(outcome.error))
    elif expectation.kind.scope == "schema":
        sentences.append(_describe_columns(expectation, outcome, header))
    else:
        requirement = f"pass the custom expectation `{expectation.type}`"
        if kind in REQUIREMENTS:
            requirement = REQUIREMENTS[kind](expectation)
        if expectation.mostly is not None and expectation.mostly < 1:
            requirement += f" in at least {format_exact(100 * expectation.mostly)}% of cases"
        sentences.append(f"Values of {_describe_subject(expectation)} should {requirement}.")
        sentences.append(_describe_error(outcome.error) if outcome.error else _describe_values(expectation, outcome))
    return " ".join(sentences)


def _describe_subject(expectation: Expectation) -> str:
    """Return what an expectation is about, such as `"amount" in "orders"`, with any row condition."""
    source = quote(expectation.source)
    subject = f"{_list_and(expectation.subjects)} in {source}" if expectation.subjects else source
    if condition := expectation.condition:
        return f"{subject}, where {escape_control_characters(ast.unparse(condition))[:MAX_QUOTED_LENGTH]},"
    return subject


def _describe_error(error: str) -> str:
    """Return a sentence on why an expectation could not be evaluated, on one line and of limited length."""
    cause = escape_control_characters(" ".join(error.split()))[:MAX_QUOTED_LENGTH]
    if not cause.endswith("?"):
        cause = f"{cause.removesuffix('.')}. Correct the data, or check that the expectation suits this column."
    return f"This expectation cannot be checked: {cause}"


def _describe_statistic(expectation: Expectation, outcome: Outcome, kind: str) -> str:
    """Return a sentence such as `The mean of "amount" in "orders" is 3, and should be at most 2.`"""
    statistic, describe_requirement = STATISTICS[kind]
    requirement = describe_requirement(expectation)
    if "other" in outcome.details:
        requirement += f", which is {outcome.details['other']:,}"
    subject = f"The {statistic} of {_describe_subject(expectation)}"
    if outcome.error:
        return f"{subject} should be {requirement}."
    observed = _format_observed_value(expectation, outcome)
    if outcome.success:
        return f"{subject} is {observed}, which meets the expectation ({requirement})."
    return f"{subject} is {observed}, and should be {requirement}."


def _format_observed_value(expectation: Expectation, outcome: Outcome) -> str:
    """Return the statistic that the library observed. It reports an infinite divergence as None."""
    value = outcome.details.get("observed_value")
    if isinstance(value, dict) and "values" in value:
        return _list_and(value["values"])
    if isinstance(value, list):
        return _list_and(value) if value else "unknown"
    if value is None:
        return "infinite" if expectation.partition_object and outcome.rows else "unknown"
    return format_value(value)


def _describe_values(expectation: Expectation, outcome: Outcome) -> str:
    """Return sentences on how many of the values, or rows of several columns, meet an expectation."""
    if outcome.evaluated is None:
        return _describe_details(outcome)
    noun = "row" if len(expectation.subjects) > 1 else "value"
    if not outcome.evaluated:
        return f"There are no {noun}s to check."
    evaluated = pluralize(outcome.evaluated, noun)
    if not outcome.unexpected:
        return f"That is true of {inflect(outcome.evaluated, f'the only {noun}', f'all {evaluated}')}."
    if outcome.success:
        meeting = outcome.evaluated - outcome.unexpected
        return f"That is true of {meeting:,} of {evaluated} ({format_percent(meeting / outcome.evaluated)})."
    proportion, example = format_percent(outcome.unexpected / outcome.evaluated), outcome.example
    verb = inflect(outcome.unexpected, "breaks", "break")
    sentence = f"Of {evaluated}, {outcome.unexpected:,} ({proportion}) {verb} that rule"
    if any(value is not None for value in example) and not expectation.type.endswith("null"):
        sentence += f" (for example, {format_value(example if len(example) > 1 else example[0])})"
    if expectation.mostly is not None and expectation.mostly < 1:
        sentence += f". At most {format_exact(round(100 - 100 * expectation.mostly, 9))}% are allowed to"
    if _exceeds_date_only_by_its_time(expectation, example):
        return f"{sentence}. A bound with no time of day means midnight at the start of that date."
    return f"{sentence}."


def _exceeds_date_only_by_its_time(expectation: Expectation, example: Sequence[object]) -> bool:
    """Return whether a value that breaks an upper bound, given as a date, is a timestamp on that very date."""
    return any(format_value(value).startswith(f"{expectation.max_value} ") for value in example)


def _describe_details(outcome: Outcome) -> str:
    """Return sentences on what the library found for a whole column, such as its set of distinct values or its type."""
    sentences = []
    if unexpected := _count_and_list(outcome.details, "unexpected", "other value"):
        sentences.append(f"The column has {unexpected}.")
    if missing := _count_and_list(outcome.details, "missing", "expected value"):
        sentences.append(f"The column lacks {missing}.")
    if (observed := outcome.details.get("observed_value")) is not None:
        sentences.append(f"The check found {format_value(observed)}.")
    return " ".join(sentences) or ("The values meet that rule." if outcome.success else "The values break that rule.")


def _count_and_list(details: Mapping[str, Any], key: str, noun: str) -> str | None:
    """Return words such as `2 other values: "a" and "b"` for the library's unexpected or missing values, or None.

    They are listed only if the library gives all of them, since which ones it would pick is a matter of chance.
    """
    if not (count := details.get(f"{key}_count")):
        return None
    values = details.get(f"partial_{key}_list") or []
    if len(values) != count:
        return pluralize(count, noun)
    return f"{pluralize(count, noun)}: {join_names(sorted(map(format_value, values)))}"


def _describe_columns(expectation: Expectation, outcome: Outcome, header: list[str]) -> str:
    """Return sentences on which columns a source should have, and how its header differs."""
    expected = expectation.column_list or expectation.column_set or list(filter(None, [expectation.column]))
    forbids_others = not expectation.column and expectation.exact_match is not False
    requirement = f"the {inflect(len(expected), 'column', 'columns')} {_list_and(expected)}"
    if forbids_others:
        requirement += ", and no others"
    if expectation.column_list is not None:
        requirement += ", in that order"
    if expectation.column_index is not None:
        requirement += f" at index {expectation.column_index}"

    differences = []
    if missing := [name for name in expected if name not in header]:
        differences.append(f"It lacks {_list_and(missing)}.")
    if forbids_others and (extra := [name for name in header if name not in expected]):
        differences.append(f"It also has {_list_and(extra)}.")
    if outcome.success:
        result = "It meets that rule."
    else:
        result = " ".join(differences) or f"Its columns are in the order {join_names(map(quote, header), most=30)}."
    return f"The source {quote(expectation.source)} should have {requirement}. {result}"
