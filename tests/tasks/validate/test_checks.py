"""The basic data-quality checks, result on a small table with one problem."""

import os
import time

import numpy as np
import pandas as pd
import pytest

import liftsift
from support import analyze_file, analyze_table, check, effect, table_spec, unit_table, verdicts

TABLE = unit_table(1000)
EVEN = {"a": 1, "b": 1}


def outcome(document, name):
    return check(document, name)["status"], check(document, name)["count"]


def with_log(log, metric=None, **keys):
    metrics = {"y": {"events": "log", "aggregate": "count", **(metric or {})}}
    spec = table_spec(metrics, {"id": "id", "time": "at"}, events={"log": {"id": "id", "time": "at"}}, **keys)
    return liftsift.analyze(spec, data={"units": TABLE.assign(at="2026-03-01 09:00"), "log": log}).to_dict()


LOG = pd.DataFrame({"id": TABLE.id[:700], "at": pd.date_range("2026-03-01 10:00", "2026-03-07 23:00", periods=700)})


def test_clean_data_passes_every_check():
    document = analyze_table(TABLE, {"y": {"column": "y", "covariates": ["x"]}}, {"id": "id"}, allocation=EVEN)
    assert {result["status"] for result in document["checks"]} == {"pass"}
    assert {result["status"] for result in with_log(LOG, end="2026-03-07")["checks"]} == {"pass"}


def test_a_sample_ratio_mismatch_fails_only_against_a_declared_allocation():
    unequal = TABLE[(TABLE.arm == "a") | (TABLE.index < 600)]
    assert check(analyze_table(unequal), "sample_ratio")["status"] == "warn"
    assert check(analyze_table(unequal, allocation={"a": 5, "b": 3}), "sample_ratio")["status"] == "pass"
    declared = analyze_table(unequal, allocation=EVEN)
    assert check(declared, "sample_ratio")["status"] == "fail"
    assert check(declared, "sample_ratio")["message"].startswith("There is a sample ratio mismatch (SRM)")
    assert verdicts(declared) == {"b": "invalid"}


def test_a_planned_arm_with_no_units_fails_but_one_of_weight_zero_does_not():
    document = analyze_table(TABLE, allocation={**EVEN, "c": 1})
    assert check(document, "sample_ratio")["status"] == "fail"
    assert effect(document, variant="c")["effect"] is None
    assert verdicts(analyze_table(TABLE, allocation={**EVEN, "c": 0})) == {"b": "inconclusive"}


@pytest.mark.parametrize(("count", "status"), [(4, "warn"), (200, "fail")])
def test_units_in_two_variants_are_left_out(count, status):
    swapped = TABLE[:count].assign(arm=lambda rows: rows.arm.map({"a": "b", "b": "a"}))
    document = analyze_table(pd.concat([TABLE, swapped]), units={"id": "id"})
    assert outcome(document, "multiple_variants") == (status, count)
    assert effect(document)["n_control"] == 500 - count // 2


def test_a_cluster_that_spans_variants_is_left_out():
    table = TABLE.assign(school=TABLE.index % 100)
    table.loc[0, "arm"] = "b"
    document = analyze_table(table, units={"cluster": "school"})
    assert outcome(document, "multiple_variants") == ("warn", 10)
    assert [variant["clusters"] for variant in document["variants"]] == [49, 50]


def test_rows_without_keys_or_in_unknown_variants_are_left_out_and_counted():
    strays = pd.DataFrame({"id": [None, "p", "q", "r"], "arm": ["a", " ", "deleted", "deleted"], "y": 1e6})
    document = analyze_table(pd.concat([TABLE, strays]), units={"id": "id"}, allocation=EVEN)
    assert outcome(document, "missing_ids") == outcome(document, "unknown_variants") == ("warn", 2)
    assert 'no id in the column "id" or no variant in the column "arm"' in check(document, "missing_ids")["message"]
    assert document["effects"] == analyze_table(TABLE, units={"id": "id"})["effects"]


def test_repeated_rows_count_once_and_fail_if_they_disagree():
    repeated = analyze_table(pd.concat([TABLE, TABLE[:10]]), units={"id": "id"})
    assert outcome(repeated, "duplicate_units") == ("warn", 10)
    assert effect(repeated)["n_control"] == 500
    conflicting = analyze_table(pd.concat([TABLE, TABLE[:1].assign(y=0)]), units={"id": "id"})
    assert outcome(conflicting, "duplicate_units") == ("fail", 1)


def test_missing_values_are_dropped_or_zero_as_the_metric_says():
    table = TABLE.assign(y=TABLE.y.mask((TABLE.arm == "b") & (TABLE.index < 100)))
    dropped = analyze_table(table)
    assert outcome(dropped, "missing_values") == ("warn", 50)
    assert "can bias" in check(dropped, "missing_values")["message"]
    assert effect(dropped)["n_treatment"] == 450
    zeroed = analyze_table(table, {"y": {"column": "y", "missing": "zero"}})
    assert outcome(zeroed, "missing_values") == ("pass", 50)
    assert effect(zeroed)["mean_treatment"] == pytest.approx(table.y[table.arm == "b"].sum() / 500)


def test_a_covariate_that_the_treatment_moved_fails():
    document = analyze_table(TABLE.assign(x=TABLE.x + (TABLE.arm == "b")), {"y": {"column": "y", "covariates": "x"}})
    assert outcome(document, "covariate_balance") == ("fail", 1)


def test_one_bad_row_in_300_000_is_found():
    table = pd.DataFrame({"id": np.arange(300_000), "arm": np.tile(["a", "b"], 150_000), "y": np.arange(300_000) % 7})
    table.loc[271_828, "y"] = -1
    expectation = {"type": "expect_column_values_to_be_between", "column": "y", "min_value": 0, "name": "positive"}
    document = analyze_table(table, expectations=[expectation])
    assert outcome(document, "positive") == ("fail", 1)
    assert verdicts(document) == {"b": "invalid"}


def test_an_outlier_warns_until_it_is_capped():
    table = TABLE.assign(y=TABLE.y.mask(TABLE.index == 5, 1e5))
    assert outcome(analyze_table(table), "outliers") == ("warn", 1)
    assert outcome(analyze_table(table, {"y": {"column": "y", "cap": "p99"}}), "outliers") == ("pass", 0)


def test_a_tail_that_is_too_heavy_for_the_smallest_arm_suggests_a_cap():
    y = np.repeat([0, 1, 300], [8000, 1960, 40])
    even, uneven = (pd.DataFrame({"y": y, "arm": np.where(np.arange(10_000) % k, "a", "b")}) for k in (2, 10))
    assert outcome(analyze_table(even), "outliers") == ("pass", 0)
    assert (
        "too skewed for its sample size. At a skewness of 16, a variant needs about 2,467 units"
        in check(analyze_table(uneven), "outliers")["message"]
    )
    assert "`cap`" in check(analyze_table(uneven), "outliers")["message"]


def test_a_small_sample_warns():
    assert outcome(analyze_table(TABLE[:20]), "small_samples") == ("warn", 1)


def test_a_join_that_matches_nothing_fails_and_shows_both_kinds_of_id():
    document = with_log(LOG.assign(id=LOG.id.str.upper()))
    assert outcome(document, "event_match") == ("fail", 700)
    assert 'look like "U0", and the unit table\'s look like "u0"' in check(document, "event_match")["message"]


def test_repeated_events_and_filters_that_match_nothing_warn():
    document = with_log(pd.concat([LOG, LOG[:3]]), {"where": "id = 'nobody'"})
    assert outcome(document, "duplicate_events") == ("warn", 3)
    assert outcome(document, "filters") == ("warn", 1)


@pytest.mark.parametrize(
    ("keys", "name", "words"),
    [({"end": "2026-03-14"}, "freshness", "stops at"), ({"pre_period": "7d"}, "time_range", "begins at")],
)
def test_a_log_that_does_not_cover_the_experiment_warns(keys, name, words):
    result = check(with_log(LOG, **keys), name)
    assert result["status"] == "warn"
    assert words in result["message"]


def test_a_scheduled_table_with_no_times_is_stale_when_its_file_is_old(tmp_path):
    TABLE.to_csv(path := tmp_path / "units.csv")
    os.utime(path, (time.time() - 2 * 86_400,) * 2)
    assert outcome(analyze_file(path, schedule="0 6 * * *"), "freshness") == ("warn", 1)
    assert outcome(analyze_file(path, schedule="0 6 * * *", stale_after="1w"), "freshness") == ("pass", 0)
