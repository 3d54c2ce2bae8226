"""A table of awkward values, expectations of every type about it, and Great Expectations' own answers."""

import json
import warnings

import numpy as np
import pandas as pd

ROWS = 24


def _cycled(*values):
    return [values[row % len(values)] for row in range(ROWS)]


TABLE = pd.DataFrame(
    {
        "arm": _cycled("a", "b"),
        "y": [*range(1, ROWS), 400],
        "gappy": _cycled(1, 2, None, 2, 7, 3),
        "x": _cycled(0.5, -1.25, np.nan, 3.0, 0.5, 80.0, 2.25),
        "rising": [1, 2, 3, None, 3, 5, 6, 9, 8, 10, 11, 12, 13, 14, 15, None, 14, *range(20, 27)],
        "rest": [10 - each for each in [*range(1, ROWS), 0]],
        "code": _cycled("US", " US", "US ", "NA", "null", None, "DE", "É", "U_S", "US\n", "٣", "US"),
        "plan": _cycled("pro", "free", None, "pro", "it's"),
        "a b": _cycled("pro", "pro", None, "free"),
        "flag": _cycled(True, False, True),
        "day": _cycled("2026-03-01", "2026-02-30", "3 March 2026", None),
        "json": _cycled('{"n": 1}', '{"n": "x"}', "[]", None),
        "none": np.nan,
    }
)
SCHEMA = {"type": "object", "properties": {"n": {"$ref": "#/$defs/n"}}, "$defs": {"n": {"type": "integer"}}}
PAIR, SIDES = {"column_A": "plan", "column_B": "a b"}, {"column_A": "gappy", "column_B": "x"}


def _compared(column, operator, parameter):
    return {"type": "comparison", "column": {"name": column}, "operator": operator, "parameter": parameter}


CONDITIONS = [
    {"row_condition": "plan != 'pro' & x < 3 | `a b` == \"free\"", "condition_parser": "pandas"},
    {"row_condition": "~(x > 0) and gappy not in [2] and code.notna()", "condition_parser": "pandas"},
    {"row_condition": "y % 3 == 1 and code.str.contains('S', na=False)", "condition_parser": "pandas"},
    {"row_condition": "flag == True and plan.isin(['pro', \"it's\"])", "condition_parser": "pandas"},
    {"row_condition": 'col("plan") == "pro"', "condition_parser": "great_expectations"},
    {"row_condition": 'col("x").notNull()', "condition_parser": "great_expectations"},
    {"row_condition": _compared("y", ">", 1000)},
    {"row_condition": {"type": "or", "conditions": [_compared("code", "NOT_IN", ["US"]), _compared("x", ">=", 0.5)]}},
    {
        "row_condition": {
            "type": "column_comparison",
            "column": {"name": "plan"},
            "operator": "!=",
            "other_column": {"name": "a b"},
        }
    },
]
_CASES = [
    ("column_values_to_be_null", {"column": "code", "mostly": 0.08}),
    ("column_values_to_be_null", {"column": "none"}),
    ("column_values_to_not_be_null", {"column": "code"}),
    ("column_values_to_not_be_null", {"column": "x", "mostly": 20 / 24}),
    ("column_values_to_not_be_null", {"column": "absent"}),
    ("column_values_to_be_unique", {"column": "y"}),
    ("column_values_to_be_unique", {"column": "code"}),
    ("column_values_to_be_unique", {"column": "rising", "mostly": 0.8}),
    ("column_values_to_be_between", {"column": "x", "min_value": -1.25, "max_value": 80}),
    ("column_values_to_be_between", {"column": "gappy", "min_value": 1, "strict_min": True, "mostly": 0.8}),
    ("column_values_to_be_between", {"column": "none", "min_value": 1}),
    ("column_values_to_be_between", {"column": "code", "min_value": 1}),
    ("column_values_to_be_in_set", {"column": "code", "value_set": ["US", "NA", "x'"], "mostly": 0.3}),
    ("column_values_to_be_in_set", {"column": "gappy", "value_set": [1.0, 2, 3]}),
    ("column_values_to_be_in_set", {"column": "flag", "value_set": [True]}),
    ("column_values_to_be_in_set", {"column": "plan", "value_set": []}),
    ("column_values_to_not_be_in_set", {"column": "code", "value_set": ["NA", "null", " US"]}),
    ("column_values_to_not_be_in_set", {"column": "x", "value_set": [4, None]}),
    ("column_values_to_be_of_type", {"column": "y", "type_": "int64"}),
    ("column_values_to_be_of_type", {"column": "gappy", "type_": "int64"}),
    ("column_values_to_be_of_type", {"column": "code", "type_": "str"}),
    ("column_values_to_be_in_type_list", {"column": "flag", "type_list": ["bool", "float"]}),
    ("column_values_to_be_in_type_list", {"column": "x", "type_list": ["int", "str"]}),
    ("column_type_to_be", {"column": "gappy", "type_": "float64"}),
    ("column_type_to_be", {"column": "plan", "type_": "int64"}),
    ("column_value_lengths_to_be_between", {"column": "code", "min_value": 1, "max_value": 2}),
    ("column_value_lengths_to_equal", {"column": "code", "value": 2}),
    ("column_value_lengths_to_equal", {"column": "y", "value": 2, "mostly": 0.5}),
    ("column_values_to_match_regex", {"column": "code", "regex": "^[A-Z]{2}$"}),
    ("column_values_to_match_regex", {"column": "code", "regex": r"^(?!NA)\w+$"}),
    ("column_values_to_not_match_regex", {"column": "code", "regex": r"^\s|\s$|\d"}),
    ("column_values_to_match_regex_list", {"column": "code", "regex_list": ["U", "S$"], "match_on": "all"}),
    ("column_values_to_not_match_regex_list", {"column": "plan", "regex_list": ["^x", "z"]}),
    ("column_values_to_match_strftime_format", {"column": "day", "strftime_format": "%Y-%m-%d"}),
    ("column_values_to_be_dateutil_parseable", {"column": "day"}),
    ("column_values_to_be_json_parseable", {"column": "json"}),
    ("column_values_to_match_json_schema", {"column": "json", "json_schema": SCHEMA}),
    ("column_values_to_match_json_schema", {"column": "plan", "json_schema": SCHEMA}),
    ("column_values_to_be_increasing", {"column": "rising", "strictly": True, "mostly": 19 / 22}),
    ("column_values_to_be_increasing", {"column": "y"}),
    ("column_values_to_be_decreasing", {"column": "rest"}),
    ("column_values_to_not_be_outliers", {"column": "x"}),
    ("column_values_to_not_be_outliers", {"column": "y", "method": "std", "multiplier": 5}),
    ("column_values_to_not_be_outliers", {"column": "none"}),
    ("column_value_z_scores_to_be_less_than", {"column": "x", "threshold": 0.4, "double_sided": True}),
    ("column_value_z_scores_to_be_less_than", {"column": "y", "threshold": 3, "double_sided": False}),
    ("column_min_to_be_between", {"column": "x", "min_value": -1.25}),
    ("column_min_to_be_between", {"column": "none", "min_value": 0}),
    ("column_max_to_be_between", {"column": "y", "max_value": 400, "strict_max": True}),
    ("column_mean_to_be_between", {"column": "gappy", "min_value": 3, "max_value": 3}),
    ("column_mean_to_be_between", {"column": "flag", "min_value": 0.7}),
    ("column_median_to_be_between", {"column": "y", "max_value": 12.4}),
    ("column_sum_to_be_between", {"column": "gappy", "min_value": 60, "max_value": 60}),
    ("column_sum_to_be_between", {"column": "none", "max_value": 0}),
    ("column_stdev_to_be_between", {"column": "x", "min_value": 29}),
    ("column_unique_value_count_to_be_between", {"column": "code", "min_value": 10, "max_value": 10}),
    ("column_proportion_of_unique_values_to_be_between", {"column": "x", "min_value": 0.25}),
    ("column_proportion_of_non_null_values_to_be_between", {"column": "code", "min_value": 0.95}),
    *(
        ("column_quantile_values_to_be_between", {"column": "y", "quantile_ranges": ranges})
        for ranges in (
            {"quantiles": [0.1, 0.5], "value_ranges": [[None, 3], [13.0001, 14]]},
            {"quantiles": [0.5, 1], "value_ranges": [[0, 20], [0, 399]]},
        )
    ),
    ("column_distinct_values_to_be_in_set", {"column": "plan", "value_set": ["pro", "free"]}),
    ("column_distinct_values_to_contain_set", {"column": "code", "value_set": ["NA", "US "]}),
    ("column_distinct_values_to_equal_set", {"column": "gappy", "value_set": [1, 2, 3, 4]}),
    ("column_most_common_value_to_be_in_set", {"column": "code", "value_set": ["US"]}),
    ("column_most_common_value_to_be_in_set", {"column": "arm", "value_set": ["b"]}),
    ("column_most_common_value_to_be_in_set", {"column": "arm", "value_set": ["b"], "ties_okay": True}),
    *(
        ("column_kl_divergence_to_be_less_than", {"column": column, "partition_object": parts, "threshold": 0.1})
        for column, parts in (
            ("arm", {"values": ["a", "b"], "weights": [0.4, 0.6]}),
            ("y", {"bins": [0, 10, 500], "weights": [0.9, 0.1]}),
        )
    ),
    ("column_pair_values_a_to_be_greater_than_b", SIDES),
    ("column_pair_values_a_to_be_greater_than_b", {**SIDES, "ignore_row_if": "either_value_is_missing"}),
    ("column_pair_values_to_be_equal", {**PAIR, "mostly": 0.1}),
    ("column_pair_values_to_be_in_set", {**PAIR, "value_pairs_set": [["pro", "pro"], ["free", None]]}),
    ("multicolumn_sum_to_equal", {"column_list": ["y", "rest"], "sum_total": 10}),
    ("multicolumn_values_to_be_equal", {"column_list": ["plan", "a b"]}),
    ("select_column_values_to_be_unique_within_record", {"column_list": ["gappy", "x", "y"]}),
    ("compound_columns_to_be_unique", {"column_list": ["plan", "code"]}),
    *(
        ("compound_columns_to_be_unique", {"column_list": ["gappy", "a b"], "ignore_row_if": ignored})
        for ignored in ("all_values_are_missing", "any_value_is_missing", "never")
    ),
    ("table_row_count_to_be_between", {"min_value": ROWS, "strict_min": True}),
    ("table_row_count_to_equal", {"value": ROWS}),
    ("column_to_exist", {"column": "absent"}),
    ("column_to_exist", {"column": "y", "column_index": 1}),
    ("table_column_count_to_be_between", {"max_value": 3}),
    ("table_column_count_to_equal", {"value": TABLE.shape[1]}),
    ("table_columns_to_match_ordered_list", {"column_list": list(TABLE)}),
    ("table_columns_to_match_ordered_list", {"column_list": sorted(TABLE)}),
    ("table_columns_to_match_set", {"column_set": ["y", "absent"]}),
    ("table_columns_to_match_set", {"column_set": ["y", "arm"], "exact_match": False}),
    *(("column_sum_to_be_between", {"column": "y", "min_value": 100, **each}) for each in CONDITIONS),
    *(("column_values_to_match_regex", {"column": "code", "regex": "^U", **each}) for each in CONDITIONS[::3]),
    ("column_values_to_be_increasing", {"column": "x", **CONDITIONS[4]}),
    ("column_values_to_be_unique", {"column": "x", **CONDITIONS[4]}),
    ("column_value_z_scores_to_be_less_than", {"column": "y", "threshold": 1, "double_sided": True, **CONDITIONS[4]}),
    ("table_row_count_to_equal", {"value": 10, **CONDITIONS[4]}),
]
CASES = [{"type": f"expect_{kind}", "kwargs": kwargs} for kind, kwargs in _CASES]


def named(cases):
    return [case | {"name": f"case{number}"} for number, case in enumerate(cases)]


def context():
    import great_expectations as gx
    from great_expectations.data_context.types import base

    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(),
        progress_bars=base.ProgressBarsConfig(globally=False),
        analytics_enabled=False,
    )
    return gx.get_context(project_config=config, mode="ephemeral")


def answers(frame, cases):
    """The library's result for each case, given the whole frame."""
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

    asset = context().data_sources.add_pandas("p").add_dataframe_asset("a")
    batch = asset.add_batch_definition_whole_dataframe("b").get_batch({"dataframe": frame})
    with warnings.catch_warnings(action="ignore"):
        copies = json.loads(json.dumps(cases))
        return [batch.validate(ExpectationConfiguration(**case).to_domain_obj()) for case in copies]
