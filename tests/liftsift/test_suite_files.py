"""Suites as Great Expectations exports them, in a spec."""

import json
import subprocess
import sys

import great_expectations as gx
import pandas as pd
import pytest
from great_expectations import expectations as gxe
from great_expectations.expectations.row_conditions import Column

import liftsift
from expectation_cases import context
from liftsift import InputError
from liftsift.spec import Spec, load_spec
from support import table_spec

SPEC = """units: {path: units.csv, variant: arm, id: y}
events: {orders: {path: orders.csv, id: y}}
control: a
metrics: {y: {column: y}}
"""
UNIQUE = {"type": "expect_column_values_to_be_unique", "kwargs": {"column": "y"}}


@pytest.fixture(scope="module")
def suite():
    rules = [
        gxe.ExpectColumnValuesToBeBetween(
            column="y",
            max_value={"$PARAMETER": "most"},
            row_condition=(Column("arm") == "a") & Column("y").is_in([1, 3]),
            description="Small",
            notes=["Why"],
            meta={"owner": 1},
            severity="info",
            result_format="COMPLETE",
        ),
        gxe.ExpectColumnValuesToBeInSet(column="y", value_set=[1, 2.5, "3", True], mostly=0.25),
        gxe.ExpectTableColumnsToMatchSet(column_set={"arm", "y"}),
    ]
    return context().suites.add(gx.ExpectationSuite("s", expectations=rules, suite_parameters={"most": 2}, notes="n"))


@pytest.fixture
def load(tmp_path, suite):
    def loaded(text, content=None):
        (tmp_path / "suite.json").write_text(json.dumps(content or suite.to_json_dict(), indent="\t"))
        (tmp_path / "spec.yaml").write_text(f"{SPEC}expectations: {text}\n")
        return load_spec(tmp_path / "spec.yaml")

    return loaded


def test_every_way_to_give_a_suite_loads_the_same(load, suite, tmp_path):
    whole, spec = suite.to_json_dict(), load("suite.json")
    first, second, _ = expected = spec.expectations
    assert (first.max_value, first.severity, first.description) == (2, "info", "Small")
    assert json.dumps(second.value_set) == '[1, 2.5, "3", true]'
    pasted = json.dumps(whole["expectations"]).replace('{"$PARAMETER": "most"}', "2")
    for text in ("[suite.json]", "{suite: suite.json}", "[{suite: suite.json}]", json.dumps(whole), pasted):
        assert load(text).expectations == expected
    assert load("suite.json", json.loads(pasted)).expectations == expected
    for given in (suite, whole, [suite], {"suite": suite}, tmp_path / "suite.json"):
        assert load_spec(table_spec(expectations=given)).expectations == expected
    assert load_spec(table_spec(expectations=suite.expectations[1:])).expectations == expected[1:]
    assert Spec.model_validate_json(spec.model_dump_json()).expectations == expected


def test_a_spec_can_set_a_suites_source_severity_parameters_and_skipped_types(load):
    keys = "source: orders, severity: warning, suite_parameters: {most: 9}, skip: expect_table_columns_to_match_set"
    found = load(f"[{json.dumps(UNIQUE)}, {{suite: suite.json, {keys}}}]").expectations
    assert [(each.source, each.severity) for each in found] == [("units", "critical"), *[("orders", "warning")] * 2]
    assert found[1].max_value == 9


def test_a_suite_of_release_0_18_loads(load):
    kwargs = {"column": "y", "min_value": {"$PARAMETER": "least"}, "max_value": None, "include_config": True}
    kwargs |= {"row_condition": 'col("y")>0', "condition_parser": "great_expectations__experimental__"}
    entry = {"expectation_type": "expect_column_min_to_be_between", "kwargs": kwargs, "meta": {}}
    content = {"expectation_suite_name": "s", "expectations": [entry], "evaluation_parameters": {"least": 1}}
    (found,) = load("suite.json", content).expectations
    assert (found.type, found.min_value, found.named) == (entry["expectation_type"], 1, ["y"])


def test_a_readout_holds_the_suite_and_its_outcomes(load, tmp_path):
    load("suite.json")
    pd.DataFrame({"arm": [*"abab"], "y": [1, 2, 3, 4]}).to_csv(tmp_path / "units.csv", index=False)
    document = liftsift.analyze(tmp_path / "spec.yaml").to_dict()
    statuses = [each["status"] for each in document["checks"] if each["name"].startswith("expect_")]
    assert statuses == ["warn", "pass", "pass"]
    assert document["spec"]["expectations"][1]["mostly"] == 0.25


def _with(kind="expect_column_values_to_be_unique", **kwargs):
    return {"type": kind, "kwargs": {"column": "y", **kwargs}}


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (_with(mostly=2), "key `mostly`: this should be less than or equal to 1"),
        (_with(mostlee=1), 'Did you mean "mostly"'),
        (_with(mostly={"$PARAMETER": "now()"}), 'the parameter "now()" has no value'),
        (_with("expect_column_values_to_be_uniqe"), "is not in Great Expectations"),
        (_with("expect_column_values_to_be_in_set"), "needs `value_set`"),
        ({"type": "unexpected_rows_expectation", "kwargs": {"unexpected_rows_query": "SELECT 1"}}, "under `skip`"),
        (_with(row_condition="y.to_csv('out.csv')", condition_parser="pandas"), "may not use"),
        (_with(row_condition={"type": "pass_through", "pass_through_filter": "y.__class__ == 1"}), "may not use"),
        (_with(row_condition="y.isin(print(1))"), "may not use"),
        (_with(row_condition="y > 9 ** 9"), "may not use"),
        (_with(row_condition="y > @limit"), "is not a row condition"),
        (_with(row_condition={"type": "comparison"}), "is not a row condition"),
        (_with(row_condition="y > 1", condition_parser="spark"), "Spark SQL are not supported"),
        (_with("expect_column_values_to_match_json_schema", json_schema={"not": {"$ref": "a.json"}}), "not fetched"),
        (_with("expect_column_mean_to_be_between", min_value="2026-01-01"), "must be numbers"),
        (7, "expected keys and values"),
    ],
)
def test_errors_name_the_file_and_the_entry(load, entry, cause):
    with pytest.raises(InputError, match=r"spec\.yaml, line 5: expectations: .*suite\.json, expectation 2") as raised:
        load("suite.json", {"expectations": [UNIQUE, entry]})
    assert cause in str(raised.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("other.json", r"other\.json: there is no such file"),
        ("spec.yaml", "has no list of `expectations`"),
        ("[{suite: suite.json, source: order}]", r'line 5: expectations\.0\.source: .* Did you mean "orders"\?$'),
        ("[{suite: suite.json, sorce: orders}]", r'expectations\.0\.sorce: unknown key\. Did you mean "source"'),
        ("\n  - suite.json\n  - {type: expect_column_to_exist}", r"line 7: expectations\.1: .* needs `column`"),
        ("[{type: expect_table_row_count_to_equal_other_table, other_table_name: x}]", 'there is no source "x"'),
    ],
)
def test_errors_point_at_what_the_user_wrote(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


def test_loading_a_suite_does_not_import_the_library(load, tmp_path):
    load("suite.json")
    code = "import sys, liftsift.spec as s; s.load_spec(sys.argv[1]); sys.exit('great_expectations' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "spec.yaml"], check=False).returncode == 0
