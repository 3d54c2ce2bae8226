"""Data that has broken other experiment tools, with the right values."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import liftsift
from liftsift import InputError
from support import analyze_file, analyze_table, check, effect, table_spec, unit_table, verdicts

TABLE = unit_table(effect=0.5)
A, B = TABLE.arm == "a", TABLE.arm == "b"
COUNT = {"y": {"events": "log", "aggregate": "count"}}


def joined(unit_ids, event_ids):
    units = pd.DataFrame({"id": unit_ids, "arm": np.resize(["a", "b"], len(unit_ids))})
    spec = table_spec(COUNT, {"id": "id"}, events={"log": {"id": "id"}})
    return liftsift.analyze(spec, data={"units": units, "log": pd.DataFrame({"id": event_ids})}).to_dict()


def means(document, metric="y"):
    return effect(document, metric)["mean_control"], effect(document, metric)["mean_treatment"]


@pytest.mark.parametrize(
    ("units", "events", "expected"),
    [
        ([123, 124], ["123.0", "123", " 124"], (2, 1)),
        (["007", "7"], ["007", "007", "7"], (2, 1)),
        (["007", "120"], [7, 7, 120], (2, 1)),
        ([7, 120], ["007", "007", "120"], (2, 1)),
        ([2**63 - 1, 2**63 - 2], [str(2**63 - 1)] * 3, (3, 0)),
        (np.array([2**64 - 1, 2**64 - 2], dtype=np.uint64), [str(2**64 - 2)], (0, 1)),
    ],
)
def test_ids_of_any_type_join_exactly(units, events, expected):
    assert means(joined(units, events)) == expected


@pytest.mark.parametrize("rounded", [[2.0**62], ["4.61169E+18"]])
def test_ids_that_lost_digits_are_refused(rounded):
    with pytest.raises(InputError, match="exact ids"):
        joined([2**62, 2**62 + 1], rounded)


def test_a_join_that_matches_little_says_so():
    ids = list(range(900, 1100))
    assert set(verdicts(joined(ids, [f"u{each}" for each in ids])).values()) == {"invalid"}
    assert "almost nothing" in check(joined(ids, [900, *range(5000, 5100)]), "event_match")["message"]
    half = check(joined(ids, [f"{each:,}" for each in ids]), "event_match")
    assert (half["status"], '"1,000" for "1000"' in half["message"]) == ("fail", True)


def test_a_control_mean_of_zero_has_an_effect_and_no_lift():
    row = effect(analyze_table(TABLE.assign(y=np.resize([-1, 0, 1, 4], 400))))
    assert (row["effect"], row["lift"], row["significant"]) == (2, None, True)
    assert "zero" in row["reason"]


def test_from_minus_ten_to_minus_five_is_a_gain_of_a_half():
    row = effect(analyze_table(TABLE.assign(y=np.resize([-11, -6, -9, -4], 400))))
    assert row["lift_low"] < row["lift"] == approx(0.5)


def test_a_ratio_with_zero_denominators():
    metrics = {"top": {"column": "y"}, "bottom": {"column": "d"}, "y": {"ratio": ["top", "bottom"]}}
    some = TABLE.assign(d=np.resize([0, 0, 2, 4], 400))
    assert means(analyze_table(some, metrics)) == approx((TABLE.y[A].mean(), TABLE.y[B].mean() / 2))
    document = analyze_table(TABLE.assign(d=1 * B), metrics)
    assert (effect(document)["effect"], effect(document, "top")["significant"]) == (None, True)
    assert "denominator" in effect(document)["reason"]


def test_constant_metrics_and_covariates():
    table = TABLE.assign(one=TABLE.y.where(B, 10), both=7, half=TABLE.x.where(B, 0))
    metrics = {name: {"column": name} for name in ("one", "both")}
    metrics |= {"y": {"column": "y", "covariates": ["both"]}, "half": {"column": "y", "covariates": ["half"]}}
    document = analyze_table(table, metrics)
    assert effect(document, "one")["p_value"] == approx(stats.ttest_1samp(TABLE.y[B], 10).pvalue)
    assert (effect(document, "both")["effect"], effect(document, "both")["p_value"]) == (0, None)
    assert effect(document)["effect"] == approx(effect(document, estimator="plain")["effect"])
    line = np.polyfit(TABLE.x[B], TABLE.y[B], 1)
    assert effect(document, "half")["effect"] == approx(np.polyval(line, table.half.mean()) - TABLE.y[A].mean())


def test_segment_cells_with_one_unit_or_none_and_missing_values():
    place = np.resize(["x", "x", None, "", " ", None], 400).astype(object)
    place[0], place[1:200:2] = "lone", "b only"
    rows = {row["level"]: row for row in analyze_table(TABLE.assign(place=place), segments=["place"])["subgroups"]}
    assert rows.keys() == {"x", "b only", "(missing)", "lone"}
    assert rows["b only"]["p_value"] is rows["lone"]["p_value"] is None
    gaps = ~np.isin(place.astype(str), ["x", "lone", "b only"])
    assert rows["(missing)"]["effect"] == approx(TABLE.y[gaps & B].mean() - TABLE.y[gaps & A].mean())


def test_values_near_a_billion_keep_their_spread():
    metrics = {"y": {"column": "y", "covariates": ["x"]}}
    near, far = (effect(analyze_table(TABLE.assign(x=TABLE.x + c, y=TABLE.y + c), metrics)) for c in (0, 1e9))
    assert (far["effect"], far["se"]) == approx((near["effect"], near["se"]), rel=1e-5)


def test_nan_is_a_missing_value_and_infinity_an_error(tmp_path):
    assert means(analyze_table(TABLE.assign(y=TABLE.y.mask(TABLE.index == 0))))[0] == approx(TABLE.y[2::2].mean())
    TABLE.assign(y=TABLE.y.mask(TABLE.index == 3, -np.inf)).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match='"-inf" in row 4'):
        analyze_file(tmp_path / "t.parquet")


def test_planned_arms_with_no_units_or_no_weight_and_deleted_ones():
    assert check(analyze_table(TABLE, allocation={"a": 1, "b": 1, "c": 1}), "sample_ratio")["status"] == "fail"
    assert verdicts(analyze_table(TABLE, allocation={"a": 1, "b": 1, "c": 0})) == {"b": "ship"}
    leftover = pd.concat([TABLE, TABLE[:9].assign(arm="c")])
    assert check(analyze_table(leftover, allocation={"a": 1, "b": 1, "c": 0}), "sample_ratio")["status"] == "fail"
    document = analyze_table(leftover, allocation={"a": 1, "b": 1})
    assert (verdicts(document), check(document, "unknown_variants")["count"]) == ({"b": "ship"}, 9)


@pytest.mark.parametrize("names", [[0, 1], [0.0, 1.0], ["0.0", "1.0"]])
def test_variants_named_0_and_1(names):
    document = analyze_table(TABLE.assign(arm=names * 200), control=0, allocation={0: 1, 1: 1})
    assert effect(document, variant="1")["effect"] == approx(TABLE.y[B].mean() - TABLE.y[A].mean())


def test_spellings_of_a_variant_are_one_unless_the_plan_tells_them_apart():
    table = TABLE.assign(arm=np.resize(["a", "B", " A", "b", "a", "B "], 400))
    document = analyze_table(table)
    assert (verdicts(document), means(document)) == ({"B": "ship"}, approx(means(analyze_table(TABLE))))
    assert check(document, "variant_names")["status"] == "warn"
    assert verdicts(analyze_table(table, allocation={"a": 3, "b": 1, "B": 2})).keys() == {"b", "B"}


def test_a_filter_that_misses_by_case_warns():
    table = TABLE.assign(status=np.resize(["paid", "paid", "Paid"], 400))
    found = check(analyze_table(table, {"y": {"column": "y", "where": "status = 'paid'"}}), "filters")
    assert (found["status"], '"Paid" in "status"' in found["message"]) == ("warn", True)


def test_a_percentile_cap_is_of_the_values_that_are_not_zero():
    y = np.zeros(20_000)
    y[:200] = np.arange(1, 201)
    document = analyze_table(unit_table(20_000).assign(y=y), {"y": {"column": "y", "cap": "p90"}})
    capped = np.minimum(y, np.percentile(y[:200], 90))
    assert means(document) == approx((capped[::2].mean(), capped[1::2].mean()))


def test_a_capped_ratio_limits_each_units_own():
    table = TABLE.assign(d=np.resize([1, 1, 4, 4, 2], 400))
    metrics = {"top": {"column": "y"}, "bottom": {"column": "d"}, "y": {"ratio": ["top", "bottom"], "cap": 6}}
    top = np.minimum(table.y, 6 * table.d)
    assert means(analyze_table(table, metrics)) == approx([top[arm].sum() / table.d[arm].sum() for arm in (A, B)])


def test_a_weeks_metric_leaves_out_units_exposed_yesterday():
    units = TABLE.assign(at=np.repeat(["2026-03-01", "2026-03-09"], 200))
    spec = table_spec({"y": COUNT["y"] | {"window": "7d"}}, {"id": "id", "time": "at"})
    spec["events"] = {"log": {"id": "id", "time": "at"}}
    data = {"units": units, "log": units[:100]}
    document = liftsift.analyze(spec, data=data, as_of="2026-03-10").to_dict()
    assert (effect(document)["n_control"], means(document)) == (100, (0.5, 0.5))
    assert "window" in effect(liftsift.analyze(spec, data=data, as_of="2026-03-02").to_dict())["reason"]


def test_one_huge_outlier_is_named_and_decides_nothing():
    document = analyze_table(TABLE.assign(y=TABLE.y.mask(TABLE.index == 1, 1e12)))
    assert "1e+12" in check(document, "outliers")["message"]
    assert (effect(document)["effect"], verdicts(document)) == (approx(5e9), {"b": "inconclusive"})


@pytest.mark.parametrize("keys", [{}, {"schedule": "0 6 * * *"}])
def test_a_p_value_too_small_for_a_float_stays_above_zero(keys):
    row = effect(analyze_table(unit_table(4000, effect=1000), **keys))
    assert (0 < row["p_value"] < 1e-300, row["significant"]) == (True, True)


# These differ only in their 8th and 16th characters, which is all that DuckDB's own hash needs to confuse most of them.
ALIKE = [f"customer{chr(first)}account{chr(second)}"[1:] for first in range(65, 91) for second in range(65, 91)]


def test_text_ids_that_differ_in_every_eighth_character_keep_their_own_events():
    events = np.repeat(ALIKE, np.resize([1, 3], len(ALIKE)))
    assert means(joined(ALIKE, events)) == (1, 3)


def test_labels_that_differ_in_every_eighth_character_are_distinct_and_no_duplicates():
    log = pd.DataFrame({"id": np.repeat([1, 2, 3, 4], len(ALIKE)), "page": ALIKE * 4})
    metrics = {"y": {"events": "log", "aggregate": "distinct", "column": "page"}}
    spec = table_spec(metrics, {"id": "id"}, events={"log": {"id": "id"}})
    units = pd.DataFrame({"id": [1, 2, 3, 4], "arm": ["a", "b", "a", "b"]})
    document = liftsift.analyze(spec, data={"units": units, "log": log}).to_dict()
    assert means(document) == (676, 676)
    assert check(document, "duplicate_events")["message"] == "No event is logged twice."


@pytest.mark.parametrize("others", [0, 3, 300])
def test_events_of_other_users_are_left_out_however_many_they_are(others):
    events = np.concatenate([np.repeat(np.arange(40), np.resize([2, 5], 40)), 40 + np.arange(40 * others)])
    document = joined(np.arange(40), events)
    assert means(document) == (2, 5)
    assert f"Of {40 + 40 * others:,} ids" in check(document, "event_match")["message"]
