"""The spec's expectations are measured in SQL. Great Expectations, given the rows themselves, must agree."""

import great_expectations as gx
import pandas as pd
import pytest
from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

from liftsift.spec.expectations import ARGUMENTS
from support import analyze_table, check

TABLE = pd.DataFrame(
    {
        "arm": [*"ababababab"],
        "y": [1, 2, 3, 4, 5, 6, 7, 8, 9, None],
        "code": ["US", "US", "DE", "NA", "USA", None, "BR", "JP", "FR", "IT"],
    }
)
CASES = [
    ("column_values_to_not_be_null", {"column": "code"}),
    ("column_values_to_not_be_null", {"column": "y", "mostly": 0.9}),
    ("column_values_to_be_unique", {"column": "y"}),
    ("column_values_to_be_unique", {"column": "code", "mostly": 0.8}),
    ("column_values_to_be_between", {"column": "y", "min_value": 1, "max_value": 9}),
    ("column_values_to_be_between", {"column": "y", "min_value": 1, "strict_min": True}),
    ("column_value_lengths_to_be_between", {"column": "code", "min_value": 2, "max_value": 2}),
    ("column_values_to_be_in_set", {"column": "code", "value_set": ["US", "NA"], "mostly": 0.3}),
    ("column_values_to_be_in_set", {"column": "y", "value_set": [1.0, 2, 3]}),
    ("column_values_to_not_be_in_set", {"column": "code", "value_set": ["US", "x'"]}),
    ("column_values_to_match_regex", {"column": "code", "regex": "^[A-Z]{2}$"}),
    ("column_values_to_not_match_regex", {"column": "code", "regex": r"\d"}),
    ("table_row_count_to_be_between", {"min_value": 11}),
    ("column_min_to_be_between", {"column": "y", "min_value": 1}),
    ("column_max_to_be_between", {"column": "y", "max_value": 9, "strict_max": True}),
    ("column_mean_to_be_between", {"column": "y", "min_value": 4.9, "max_value": 5.1}),
    ("column_median_to_be_between", {"column": "y", "max_value": 4.5}),
    ("column_sum_to_be_between", {"column": "y", "min_value": 45, "max_value": 45}),
    ("column_stdev_to_be_between", {"column": "y", "min_value": 2.7}),
    ("column_unique_value_count_to_be_between", {"column": "code", "min_value": 8, "max_value": 8}),
]


@pytest.fixture(scope="module")
def both():
    config = gx.data_context.types.base.DataContextConfig(
        store_backend_defaults=gx.data_context.types.base.InMemoryStoreBackendDefaults(), analytics_enabled=False
    )
    asset = (
        gx.get_context(project_config=config, mode="ephemeral").data_sources.add_pandas("p").add_dataframe_asset("a")
    )
    batch = asset.add_batch_definition_whole_dataframe("b").get_batch({"dataframe": TABLE})
    ours = [{"type": f"expect_{kind}", "kwargs": kwargs, "name": str(n)} for n, (kind, kwargs) in enumerate(CASES)]
    return batch, analyze_table(TABLE, expectations=ours)


@pytest.mark.parametrize("number", range(len(CASES)))
def test_the_outcome_and_the_count_agree(number, both):
    (batch, document), (kind, kwargs) = both, CASES[number]
    reference = batch.validate(ExpectationConfiguration(f"expect_{kind}", kwargs).to_domain_obj())
    found = check(document, str(number))
    assert found["status"] == ("pass" if reference.success else "fail")
    assert found["count"] == reference.result.get("unexpected_count", len(TABLE))


def test_every_supported_type_is_compared():
    assert {f"expect_{kind}" for kind, _ in CASES} == set(ARGUMENTS)


def test_a_warning_leaves_the_readout_valid():
    expectation = {"type": "expect_column_values_to_be_unique", "column": "code", "severity": "warning"}
    document = analyze_table(TABLE, expectations=[expectation, expectation])
    assert check(document, "expect_column_values_to_be_unique_2")["status"] == "warn"
    assert document["decisions"][0]["verdict"] != "invalid"
