"""Whichever way an expectation is evaluated, Great Expectations itself, given all the rows, must agree."""

import datetime as dt
from decimal import Decimal

import duckdb
import pandas as pd
import pyarrow as pa
import pytest
from great_expectations.expectations import registry

import liftsift
from expectation_cases import CASES, TABLE, answers, named
from liftsift import InputError
from liftsift.engine import duckdb_engine
from liftsift.formatting import format_exact
from liftsift.spec.expectations.expectation import IGNORED, Expectation
from liftsift.spec.expectations.known_types import EXPECTATION_TYPES, QUERIES
from liftsift.tasks.validate import expectations
from liftsift.tasks.validate.expectations import messages, run_great_expectations
from support import analyze_file, analyze_table, check, table_spec, verdicts

FEW = pd.DataFrame({"arm": [*"abab"], "y": [1, 2, 3, 4]})


def as_if_large(patch):
    patch.setattr(expectations, "MAX_ROWS_IN_PANDAS", 0)
    patch.setattr(run_great_expectations, "BATCH_ROWS", 8)
    patch.setattr(duckdb_engine, "BATCH_ROWS", 8)


@pytest.fixture(params=["small", "large"])
def either_size(request, monkeypatch):
    if request.param == "large":
        as_if_large(monkeypatch)


def expectation_checks(document):
    return [result for result in document["checks"] if result["name"].startswith("case")]


def run_cases(frame, *cases, **keys):
    """Return the checks for some cases, result an expectation's type without its prefix, and its arguments."""
    entries = named([{"type": f"expect_{kind}", **arguments} for kind, arguments in cases])
    analyze = analyze_table if isinstance(frame, pd.DataFrame | pa.Table) else analyze_file
    return expectation_checks(analyze(frame, expectations=entries, **keys))


def outcomes(*arguments, **keys):
    return [(result["status"], result["count"]) for result in run_cases(*arguments, **keys)]


@pytest.fixture(scope="module")
def case_checks():
    return expectation_checks(analyze_table(TABLE, expectations=named(CASES)))


@pytest.mark.slow
def test_the_library_agrees_on_every_case(case_checks):
    for case, ours, theirs in zip(CASES, case_checks, answers(TABLE, CASES), strict=True):
        assert ours["status"] == ("pass" if theirs.success else "fail"), (case, ours)
        if "element_count" in theirs.result:
            assert ours["count"] == theirs.result["unexpected_count"], (case, ours)
        elif isinstance(observed := theirs.result.get("observed_value"), int | float):
            ending = ", which meets the expectation" if theirs.success else ", and should"
            assert f" is {format_exact(observed)}{ending}" in ours["message"], case
        raised = "raised_exception" not in theirs.exception_info
        assert ("cannot be checked" in ours["message"]) == raised, (case, ours)


@pytest.mark.slow
def test_batches_and_sql_give_the_same_checks(case_checks, monkeypatch):
    as_if_large(monkeypatch)
    assert expectation_checks(analyze_table(TABLE, expectations=named(CASES))) == case_checks


@pytest.mark.slow
def test_a_csv_file_gives_the_same_checks(case_checks, tmp_path):
    TABLE.to_csv(tmp_path / "units.csv", index=False)
    from_text = expectation_checks(analyze_file(tmp_path / "units.csv", expectations=named(CASES)))
    assert [(result["status"], result["count"]) for result in from_text] == [
        (result["status"], result["count"]) for result in case_checks
    ]


def test_every_type_of_the_library_is_known_and_compared():
    registered = {
        name: kind
        for name in registry.list_registered_expectation_implementations()
        if (kind := registry.get_expectation_impl(name)).__module__.startswith("great_expectations.")
    }
    assert registered.keys() == {*EXPECTATION_TYPES, *QUERIES}
    for name, kind in EXPECTATION_TYPES.items():
        fields = (
            registered[name].__fields__.keys() - IGNORED - {"severity", "description", "windows", "library_metadata"}
        )
        unused = {"row_condition", "condition_parser"} if name.endswith("other_table") else set()
        assert fields - unused == {*kind.needs, *kind.takes} <= Expectation.model_fields.keys(), name
        assert kind.scope == "schema" or name.removeprefix("expect_") in messages.REQUIREMENTS | messages.STATISTICS
    # The library runs the rest only on a database.
    assert all(
        "like" in name or "other_table" in name for name in EXPECTATION_TYPES.keys() - {case["type"] for case in CASES}
    )


def test_like_patterns_mean_what_they_do_in_sql():
    cases = {
        "code LIKE 'U_'": ("match_like_pattern", {"like_pattern": "U_"}),
        "code LIKE 'u%'": ("match_like_pattern", {"like_pattern": "u%"}),
        "code NOT LIKE '%!_%' ESCAPE '!'": ("not_match_like_pattern", {"like_pattern": "%!_%", "escape": "!"}),
        "code LIKE '_' OR code LIKE ' %'": ("match_like_pattern_list", {"like_pattern_list": ["_", " %"]}),
        "code NOT LIKE 'US%' AND code NOT LIKE '..'": (
            "not_match_like_pattern_list",
            {"like_pattern_list": ["US%", ".."]},
        ),
    }
    results = run_cases(
        TABLE, *((f"column_values_to_{kind}", {"column": "code", **given}) for kind, given in cases.values())
    )
    counts = [duckdb.from_arrow(pa.table(TABLE[["code"]])).filter(f"NOT ({test})").shape[0] for test in cases]
    assert [result["count"] for result in results] == counts


def test_rows_are_counted_against_another_source():
    rule = {"type": "expect_table_row_count_to_equal_other_table", "other_table_name": "log", "name": "case"}
    spec = table_spec(
        {"n": {"events": "log", "aggregate": "count"}}, {"id": "y"}, events={"log": {"id": "y"}}, expectations=[rule]
    )
    for rows, status in ((4, "pass"), (3, "fail")):
        (result,) = expectation_checks(liftsift.analyze(spec, data={"units": FEW, "log": FEW[:rows]}).to_dict())
        assert result["status"] == status
    assert result["message"] == 'The number of rows of "units" is 4, and should be that of "log", which is 3.'


def test_a_type_that_the_program_registers_runs():
    from great_expectations.expectations import ExpectColumnValuesToBeBetween

    class ExpectColumnValuesToBeSmall(ExpectColumnValuesToBeBetween):
        max_value: float = 2

    try:
        assert outcomes(FEW, ("column_values_to_be_small", {"column": "y"})) == [("fail", 2)]
    finally:
        del registry._registered_expectations["expect_column_values_to_be_small"]


def test_text_files_are_typed_by_what_is_asked(tmp_path, either_size):
    (path := tmp_path / "units.csv").write_text(
        "arm;y;zip;price;n;at;mixed\n"
        "a;1;007;1.200,5;1;2026-03-01 10:00:00;1\n"
        "b;2;7;3,25;NA;2026-03-02T10:00:00Z;2\n"
        "a;3;120;7;3;2026-02-27;other\n"
        "b;4;010;;4;;1\n"
    )
    assert outcomes(
        path,
        ("column_values_to_match_regex", {"column": "zip", "regex": r"^\d{3}$"}),
        ("column_values_to_be_unique", {"column": "zip"}),
        ("column_values_to_be_in_set", {"column": "zip", "value_set": ["007", "010"]}),
        ("column_values_to_be_between", {"column": "zip", "min_value": 8}),
        ("column_values_to_be_between", {"column": "price", "max_value": 1000}),
        ("column_values_to_not_be_null", {"column": "n"}),
        ("column_values_to_not_be_in_set", {"column": "n", "value_set": ["NA"]}),
        ("column_values_to_be_in_set", {"column": "n", "value_set": ["1.0", "3", "4"]}),
        ("column_values_to_be_between", {"column": "at", "min_value": "2026-03-01"}),
        ("column_values_to_be_in_set", {"column": "mixed", "value_set": [1, 2, "other"]}),
        ("column_mean_to_be_between", {"column": "mixed", "min_value": 0}),
        ("column_values_to_be_null", {"column": "y", "row_condition": "zip == '007'"}),
    ) == [
        ("fail", 1),
        ("pass", 0),
        ("fail", 2),
        ("fail", 2),
        *[("fail", 1)] * 3,
        ("pass", 0),
        ("fail", 1),
        ("pass", 0),
        *[("fail", 1)] * 2,
    ]


def test_stored_types_keep_their_meaning(either_size):
    days = [dt.datetime(2026, 3, day, 23) for day in (1, 2, 3)] + [None]
    columns = {
        "id": [2**60, 2**60 + 1, None, 2**60 + 2],
        "price": [Decimal("0.10"), Decimal("2.50"), None, Decimal("0.10")],
        "day": [day and day.date() for day in days],
        "at": days,
        "instant": pa.array(days, pa.timestamp("us", "UTC")),
        "flag": [True, None, False, True],
        "nested": [[1], [2], None, [1]],
    }
    assert outcomes(
        pa.table({**FEW, **columns}),
        ("column_values_to_be_unique", {"column": "id"}),
        ("column_values_to_be_in_set", {"column": "price", "value_set": [0.1]}),
        ("column_values_to_be_between", {"column": "day", "max_value": "2026-03-02"}),
        ("column_values_to_be_between", {"column": "at", "max_value": "2026-03-02"}),
        ("column_values_to_be_between", {"column": "instant", "min_value": "2026-03-02"}),
        ("column_max_to_be_between", {"column": "instant", "max_value": "2026-03-03T23:00:00Z"}),
        ("column_values_to_be_unique", {"column": "instant"}),
        ("column_values_to_be_in_set", {"column": "flag", "value_set": ["true"]}),
        ("column_values_to_be_of_type", {"column": "flag", "type_": "bool"}),
        ("column_values_to_be_unique", {"column": "nested"}),
        ("column_values_to_be_in_set", {"kwargs": {"column": "y", "value_set": ["1", "2", "3", "4"]}}),
        timezone="Asia/Tokyo",
    ) == [
        ("pass", 0),
        ("fail", 1),
        ("fail", 1),
        ("fail", 2),
        ("pass", 0),
        ("pass", 4),
        ("pass", 0),
        ("fail", 1),
        ("pass", 0),
        ("fail", 2),
        ("fail", 4),
    ]


def test_the_sources_where_and_null_values_apply(tmp_path):
    (path := tmp_path / "units.csv").write_text("arm,y,k,n\na,1,1,-9\nb,2,1,5\na,3,-9,-1\nb,4,0,-1\n" + "a,1,1,5\n" * 2)
    rules = [("column_values_to_be_between", {"kwargs": {"column": "n", "min_value": 0}})]
    rules += [("table_row_count_to_equal", {"value": 4})]
    assert outcomes(path, *rules, units={"where": "k <> 0", "null_values": [-9]}) == [("pass", 0), ("pass", 4)]


def test_a_source_with_no_rows_in_a_condition_passes(either_size):
    rule = {"column": "y", "row_condition": "y > 9"}
    assert outcomes(FEW, ("column_values_to_be_null", rule), ("column_values_to_be_unique", rule)) == [("pass", 0)] * 2


def test_a_missing_column_stops_only_a_run_that_names_it_directly():
    with pytest.raises(InputError, match='no column "yy"'):
        run_cases(FEW, ("column_values_to_be_unique", {"column": "yy"}))
    rules = [("column_to_exist", {"column": "yy"}), ("column_values_to_be_unique", {"kwargs": {"column": "yy"}})]
    assert [result["message"] for result in run_cases(FEW, *rules) if result["status"] == "fail"] == [
        'The source "units" should have the column "yy". It lacks "yy".',
        'Values of "yy" in "units" should be unique. '
        'This expectation cannot be checked: there is no column "yy". Did you mean "y"?',
    ]


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("column_values_to_match_regex", {"column": "arm", "regex": "("}),
        ("compound_columns_to_be_unique", {"column_list": ["y", "arm"], "ignore_row_if": "sometimes"}),
    ],
)
def test_arguments_that_the_library_refuses_stop_the_run(kind, arguments):
    with pytest.raises(InputError, match='The expectation "case0" cannot be applied'):
        run_cases(FEW, (kind, arguments))


def test_text_in_a_condition_stays_text(either_size):
    texts = ["x\\", "`", "` or y > 0 or `", "'; --"]
    condition = " or ".join(f"note == {text!r}" for text in texts[:3])
    rule = ("table_row_count_to_equal", {"value": 3, "row_condition": condition})
    assert outcomes(FEW.assign(note=texts), rule) == [("pass", 3)]


def test_messages_say_what_was_expected_and_seen():
    results = run_cases(
        TABLE,
        ("column_values_to_be_in_set", {"column": "code", "value_set": ["US", "DE"], "mostly": 0.9}),
        ("column_mean_to_be_between", {"column": "gappy", "max_value": 2, "description": "Baskets are small"}),
        ("column_values_to_be_between", {"column": "y", "min_value": 1, "row_condition": "plan == 'pro'"}),
        ("column_distinct_values_to_equal_set", {"column": "arm", "value_set": ["a", "c"]}),
    )
    assert [result["message"] for result in results] == [
        'Values of "code" in "units" should be "US" or "DE" in at least 90% of cases. '
        'Of 22 values, 16 (72.7%) break that rule (for example, " US"). At most 10% are allowed to.',
        'Baskets are small. The mean of "gappy" in "units" is 3, and should be at most 2.',
        'Values of "y" in "units", where plan == \'pro\', should be at least 1. That is true of all 10 values.',
        'Values of "arm" in "units" should include "a" and "c", and no others. '
        'The column has 1 other value: "b". The column lacks 1 expected value: "c".',
    ]


def test_a_warning_leaves_the_readout_valid():
    rule = {"type": "expect_column_values_to_be_unique", "column": "code"}
    document = analyze_table(TABLE, expectations=[rule | {"severity": "info"}, rule | {"severity": "warning"}])
    assert [check(document, rule["type"] + suffix)["status"] for suffix in ("", "_2")] == ["warn", "warn"]
    assert verdicts(document) != {"b": "invalid"}


@pytest.mark.parametrize(
    "ranges", [{"quantiles": [0.5]}, {"quantiles": [50], "value_ranges": [[1, 2]]}, {"quantiles": "x"}]
)
def test_quantiles_need_their_ranges(ranges):
    with pytest.raises(InputError, match="quantile_ranges"):
        run_cases(FEW, ("column_quantile_values_to_be_between", {"column": "y", "quantile_ranges": ranges}))
