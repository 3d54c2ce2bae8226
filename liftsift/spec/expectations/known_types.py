"""The expectation types of Great Expectations and their arguments, listed here because importing it takes seconds."""

from dataclasses import dataclass
from typing import Literal

Scope = Literal["row", "sequence", "column", "schema"]
"""What a result depends on: each row alone, a row and the one before it, whole columns, or only the column names."""
ColumnUse = Literal["any", "text", "number", "order", "identity", "type"]
"""How an expectation interprets a column's values. This matters for sources such as CSV, which hold only text."""

BOUNDS = ("min_value", "max_value", "strict_min", "strict_max")
CONDITION = ("row_condition", "condition_parser")
QUERIES = ("unexpected_rows_expectation", "expect_query_results_to_match_comparison")
"""The types that run SQL written by the user, which liftsift refuses to do."""


@dataclass(frozen=True)
class ExpectationType:
    """What one type of expectation looks at, and the names of its required and optional arguments."""

    scope: Scope
    reading: ColumnUse
    needs: tuple[str, ...]
    takes: tuple[str, ...]


def _per_value(
    reads_as: ColumnUse, *required: str, optional: tuple[str, ...] = (), scope: Scope = "row"
) -> ExpectationType:
    """Describe a type of expectation that passes or fails each value of one column."""
    return ExpectationType(scope, reads_as, ("column", *required), ("mostly", *CONDITION, *optional))


def _aggregate(reads_as: ColumnUse, *required: str, optional: tuple[str, ...] = ()) -> ExpectationType:
    """Describe a type of expectation that checks a statistic of one whole column."""
    return ExpectationType("column", reads_as, ("column", *required), (*CONDITION, *optional))


def _multicolumn(
    reads_as: ColumnUse, *required: str, optional: tuple[str, ...] = (), scope: Scope = "row"
) -> ExpectationType:
    """Describe a type of expectation that checks several columns of each row together."""
    return ExpectationType(scope, reads_as, required, ("mostly", "ignore_row_if", *CONDITION, *optional))


_COLUMN_PAIR = ("column_A", "column_B")
_KL_ARGUMENTS = ("internal_weight_holdout", "tail_weight_holdout", "bucketize_data", "min_value", "max_value")
_TYPES_BY_SHORT_NAME = {
    "column_values_to_be_null": _per_value("any"),
    "column_values_to_not_be_null": _per_value("any"),
    "column_values_to_be_between": _per_value("number", optional=BOUNDS),
    "column_values_to_be_in_set": _per_value("any", "value_set"),
    "column_values_to_not_be_in_set": _per_value("any", "value_set"),
    "column_values_to_be_of_type": _per_value("type", "type_"),
    "column_values_to_be_in_type_list": _per_value("type", optional=("type_list",)),
    "column_value_lengths_to_be_between": _per_value("text", optional=BOUNDS),
    "column_value_lengths_to_equal": _per_value("text", "value"),
    "column_values_to_match_regex": _per_value("text", "regex"),
    "column_values_to_not_match_regex": _per_value("text", "regex"),
    "column_values_to_match_regex_list": _per_value("text", "regex_list", optional=("match_on",)),
    "column_values_to_not_match_regex_list": _per_value("text", "regex_list"),
    "column_values_to_match_like_pattern": _per_value("text", "like_pattern", optional=("escape",)),
    "column_values_to_not_match_like_pattern": _per_value("text", "like_pattern", optional=("escape",)),
    "column_values_to_match_like_pattern_list": _per_value(
        "text", "like_pattern_list", optional=("escape", "match_on")
    ),
    "column_values_to_not_match_like_pattern_list": _per_value("text", "like_pattern_list", optional=("escape",)),
    "column_values_to_match_strftime_format": _per_value("text", "strftime_format"),
    "column_values_to_be_dateutil_parseable": _per_value("text"),
    "column_values_to_be_json_parseable": _per_value("text"),
    "column_values_to_match_json_schema": _per_value("text", "json_schema"),
    "column_values_to_be_increasing": _per_value("order", optional=("strictly",), scope="sequence"),
    "column_values_to_be_decreasing": _per_value("order", optional=("strictly",), scope="sequence"),
    "column_values_to_be_unique": _per_value("identity", scope="column"),
    "column_values_to_not_be_outliers": _per_value("number", optional=("method", "multiplier"), scope="column"),
    "column_value_z_scores_to_be_less_than": _per_value("number", "threshold", "double_sided", scope="column"),
    **{
        f"column_{statistic}_to_be_between": _aggregate("number", optional=BOUNDS)
        for statistic in ("min", "max", "mean", "median", "sum", "stdev")
    },
    "column_unique_value_count_to_be_between": _aggregate("identity", optional=BOUNDS),
    "column_proportion_of_unique_values_to_be_between": _aggregate("identity", optional=BOUNDS),
    "column_proportion_of_non_null_values_to_be_between": _aggregate("any", optional=BOUNDS),
    "column_quantile_values_to_be_between": _aggregate("number", "quantile_ranges", optional=("allow_relative_error",)),
    "column_distinct_values_to_be_in_set": _aggregate("any", "value_set"),
    "column_distinct_values_to_contain_set": _aggregate("any", "value_set"),
    "column_distinct_values_to_equal_set": _aggregate("any", "value_set"),
    "column_most_common_value_to_be_in_set": _aggregate("any", "value_set", optional=("ties_okay",)),
    "column_kl_divergence_to_be_less_than": _aggregate(
        "any", optional=("partition_object", "threshold", *_KL_ARGUMENTS)
    ),
    "column_pair_values_a_to_be_greater_than_b": _multicolumn("order", *_COLUMN_PAIR, optional=("or_equal",)),
    "column_pair_values_to_be_equal": _multicolumn("any", *_COLUMN_PAIR),
    "column_pair_values_to_be_in_set": _multicolumn("any", *_COLUMN_PAIR, "value_pairs_set"),
    "multicolumn_sum_to_equal": _multicolumn("number", "column_list", "sum_total"),
    "multicolumn_values_to_be_equal": _multicolumn("any", "column_list"),
    "select_column_values_to_be_unique_within_record": _multicolumn("any", "column_list"),
    "compound_columns_to_be_unique": _multicolumn("identity", "column_list", scope="column"),
    "table_row_count_to_be_between": ExpectationType("column", "any", (), (*CONDITION, *BOUNDS)),
    "table_row_count_to_equal": ExpectationType("column", "any", ("value",), CONDITION),
    "table_row_count_to_equal_other_table": ExpectationType("column", "any", ("other_table_name",), ()),
    "column_type_to_be": ExpectationType("row", "type", ("column", "type_"), ()),
    "column_to_exist": ExpectationType("schema", "any", ("column",), ("column_index",)),
    "table_column_count_to_be_between": ExpectationType("schema", "any", (), ("min_value", "max_value")),
    "table_column_count_to_equal": ExpectationType("schema", "any", ("value",), ()),
    "table_columns_to_match_ordered_list": ExpectationType("schema", "any", ("column_list",), ()),
    "table_columns_to_match_set": ExpectationType("schema", "any", ("column_set",), ("exact_match",)),
}
EXPECTATION_TYPES = {f"expect_{name}": type_info for name, type_info in _TYPES_BY_SHORT_NAME.items()}


def find_type_info(name: str) -> ExpectationType | None:
    """Return the description of an expectation type, or None if Great Expectations has no such type.

    A type that is not listed here may come from a newer version, or be registered by the calling program. It is looked
    up in the library's registry, and is assumed to need whole columns.
    """
    if name in EXPECTATION_TYPES:
        return EXPECTATION_TYPES[name]
    from great_expectations.expectations.expectation import Expectation
    from great_expectations.expectations.registry import (
        get_expectation_impl,
        list_registered_expectation_implementations,
    )

    if name not in list_registered_expectation_implementations():
        return None
    fields = get_expectation_impl(name).__fields__
    arguments = tuple(key for key in fields if key not in Expectation.__fields__)
    required = tuple(key for key in arguments if fields[key].required)
    return ExpectationType("column", "any", required, arguments)
