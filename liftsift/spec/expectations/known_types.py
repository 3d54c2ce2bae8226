"""Great Expectations' types and their arguments, known without the seconds that importing it takes."""

from dataclasses import dataclass
from typing import Literal

Scope = Literal["row", "sequence", "column", "schema"]
Reading = Literal["any", "text", "number", "order", "identity", "type"]

BOUNDS = ("min_value", "max_value", "strict_min", "strict_max")
CONDITION = ("row_condition", "condition_parser")
QUERIES = ("unexpected_rows_expectation", "expect_query_results_to_match_comparison")


@dataclass(frozen=True)
class Kind:
    """`scope` is what an outcome rests on: each row alone, a row and the one before, whole columns, or their names.

    `reading` is what it takes a column's values for, which matters where the source has only text.
    """

    scope: Scope
    reading: Reading
    needs: tuple[str, ...]
    takes: tuple[str, ...]


def _values(reading: Reading, *needs: str, takes: tuple[str, ...] = (), scope: Scope = "row") -> Kind:
    return Kind(scope, reading, ("column", *needs), ("mostly", *CONDITION, *takes))


def _column(reading: Reading, *needs: str, takes: tuple[str, ...] = ()) -> Kind:
    return Kind("column", reading, ("column", *needs), (*CONDITION, *takes))


def _several(reading: Reading, *needs: str, takes: tuple[str, ...] = (), scope: Scope = "row") -> Kind:
    return Kind(scope, reading, needs, ("mostly", "ignore_row_if", *CONDITION, *takes))


_PAIR = ("column_A", "column_B")
_DIVERGENCE = ("internal_weight_holdout", "tail_weight_holdout", "bucketize_data", "min_value", "max_value")
_KINDS = {
    "column_values_to_be_null": _values("any"),
    "column_values_to_not_be_null": _values("any"),
    "column_values_to_be_between": _values("number", takes=BOUNDS),
    "column_values_to_be_in_set": _values("any", "value_set"),
    "column_values_to_not_be_in_set": _values("any", "value_set"),
    "column_values_to_be_of_type": _values("type", "type_"),
    "column_values_to_be_in_type_list": _values("type", takes=("type_list",)),
    "column_value_lengths_to_be_between": _values("text", takes=BOUNDS),
    "column_value_lengths_to_equal": _values("text", "value"),
    "column_values_to_match_regex": _values("text", "regex"),
    "column_values_to_not_match_regex": _values("text", "regex"),
    "column_values_to_match_regex_list": _values("text", "regex_list", takes=("match_on",)),
    "column_values_to_not_match_regex_list": _values("text", "regex_list"),
    "column_values_to_match_like_pattern": _values("text", "like_pattern", takes=("escape",)),
    "column_values_to_not_match_like_pattern": _values("text", "like_pattern", takes=("escape",)),
    "column_values_to_match_like_pattern_list": _values("text", "like_pattern_list", takes=("escape", "match_on")),
    "column_values_to_not_match_like_pattern_list": _values("text", "like_pattern_list", takes=("escape",)),
    "column_values_to_match_strftime_format": _values("text", "strftime_format"),
    "column_values_to_be_dateutil_parseable": _values("text"),
    "column_values_to_be_json_parseable": _values("text"),
    "column_values_to_match_json_schema": _values("text", "json_schema"),
    "column_values_to_be_increasing": _values("order", takes=("strictly",), scope="sequence"),
    "column_values_to_be_decreasing": _values("order", takes=("strictly",), scope="sequence"),
    "column_values_to_be_unique": _values("identity", scope="column"),
    "column_values_to_not_be_outliers": _values("number", takes=("method", "multiplier"), scope="column"),
    "column_value_z_scores_to_be_less_than": _values("number", "threshold", "double_sided", scope="column"),
    **{
        f"column_{statistic}_to_be_between": _column("number", takes=BOUNDS)
        for statistic in ("min", "max", "mean", "median", "sum", "stdev")
    },
    "column_unique_value_count_to_be_between": _column("identity", takes=BOUNDS),
    "column_proportion_of_unique_values_to_be_between": _column("identity", takes=BOUNDS),
    "column_proportion_of_non_null_values_to_be_between": _column("any", takes=BOUNDS),
    "column_quantile_values_to_be_between": _column("number", "quantile_ranges", takes=("allow_relative_error",)),
    "column_distinct_values_to_be_in_set": _column("any", "value_set"),
    "column_distinct_values_to_contain_set": _column("any", "value_set"),
    "column_distinct_values_to_equal_set": _column("any", "value_set"),
    "column_most_common_value_to_be_in_set": _column("any", "value_set", takes=("ties_okay",)),
    "column_kl_divergence_to_be_less_than": _column("any", takes=("partition_object", "threshold", *_DIVERGENCE)),
    "column_pair_values_a_to_be_greater_than_b": _several("order", *_PAIR, takes=("or_equal",)),
    "column_pair_values_to_be_equal": _several("any", *_PAIR),
    "column_pair_values_to_be_in_set": _several("any", *_PAIR, "value_pairs_set"),
    "multicolumn_sum_to_equal": _several("number", "column_list", "sum_total"),
    "multicolumn_values_to_be_equal": _several("any", "column_list"),
    "select_column_values_to_be_unique_within_record": _several("any", "column_list"),
    "compound_columns_to_be_unique": _several("identity", "column_list", scope="column"),
    "table_row_count_to_be_between": Kind("column", "any", (), (*CONDITION, *BOUNDS)),
    "table_row_count_to_equal": Kind("column", "any", ("value",), CONDITION),
    "table_row_count_to_equal_other_table": Kind("column", "any", ("other_table_name",), ()),
    "column_type_to_be": Kind("row", "type", ("column", "type_"), ()),
    "column_to_exist": Kind("schema", "any", ("column",), ("column_index",)),
    "table_column_count_to_be_between": Kind("schema", "any", (), ("min_value", "max_value")),
    "table_column_count_to_equal": Kind("schema", "any", ("value",), ()),
    "table_columns_to_match_ordered_list": Kind("schema", "any", ("column_list",), ()),
    "table_columns_to_match_set": Kind("schema", "any", ("column_set",), ("exact_match",)),
}
KINDS = {f"expect_{name}": kind for name, kind in _KINDS.items()}


def kind_of(name: str) -> Kind | None:
    """A type that a later release adds, or that the program has registered, is judged on its whole columns."""
    if name in KINDS:
        return KINDS[name]
    from great_expectations.expectations.expectation import Expectation
    from great_expectations.expectations.registry import (
        get_expectation_impl,
        list_registered_expectation_implementations,
    )

    if name not in list_registered_expectation_implementations():
        return None
    own = {
        key: each for key, each in get_expectation_impl(name).__fields__.items() if key not in Expectation.__fields__
    }
    return Kind("column", "any", tuple(key for key, each in own.items() if each.required), tuple(own))
