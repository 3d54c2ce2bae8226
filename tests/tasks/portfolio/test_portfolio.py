import json

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import liftsift
from arm_tables import arm_table
from liftsift.stats import rank_by_lifts
from liftsift.stats.diagnostics.srm_and_balance import sample_ratio_p_values
from support import check, command, table_spec, unit_table, write_spec


def ranked(table, **spec):
    return liftsift.portfolio(spec, data=table).ranking.sort_values(["test", "arm"]).reset_index(drop=True)


def finding(table, name, **spec):
    return check(liftsift.portfolio(spec, data=table).to_dict(), name)


def test_every_shape_of_table_gives_the_functions_ranking():
    long = arm_table().assign(profit=np.repeat(np.arange(80.0), 2), cost=[None, 2.0] * 80)
    control, new = long[::2].reset_index(), long[1::2].reset_index()
    truth = rank_by_lifts(control.conversions, 4000, new.conversions, 4000, profit=new.profit, cost=2)
    wide = new.drop(columns="arm").assign(control_n=4000, control_conversions=control.conversions)
    rate = long.conversions / 4000
    means = long.drop(columns="conversions").assign(mean=rate, variance=rate * (1 - rate))
    renamed = long.rename(columns={"test": "Which", "visitors": "seen by"})
    assert truth.selected.sum() > 20
    for actual in (
        ranked(long.sample(frac=1, random_state=0)),
        ranked(wide),
        ranked(means),
        ranked(renamed, columns={"test": "Which", "n": "seen by"}),
    ):
        assert actual.selected.tolist() == truth.selected.tolist()
        assert actual.value.to_numpy() == pytest.approx(truth.value, rel=1e-3, abs=1e-4)


def test_the_command_publishes_a_report_and_tables_that_agree(here):
    arm_table(arms=("control", "=1+1", "<b>é</b>")).to_csv("tests.csv", index=False)
    result = command("portfolio tests.csv --direct --json --alpha 0.1")
    (folder,) = here.glob("readouts/tests/*")
    document, actual = json.loads(result.stdout), liftsift.read_portfolio(folder)
    assert (result.exit_code, actual.to_dict()) == (0, document)
    shipped, summary = actual.ranking.query("selected"), document["summary"]
    assert shipped.test.is_unique
    assert shipped.value.is_monotonic_decreasing
    assert shipped.order.tolist() == list(range(1, summary["shipped"] + 1))
    assert summary["expected_profit"] == pytest.approx(shipped.value.sum())
    assert summary["expected_wasted_cost"] == pytest.approx(shipped.lfdr.sum())
    assert summary["expected_net_profit"] is None
    assert summary["lift_per_rejection"] == pytest.approx(shipped.lift.mean())
    assert summary["expected_wasted_cost"] <= 0.1 * summary["cost"]
    assert actual.tradeoff.expected_profit.is_monotonic_increasing
    assert duckdb.sql(f"SELECT min(test), count(*) FROM '{folder}/ranking.parquet'").fetchall() == [("000", 160)]
    assert set(pd.read_csv(folder / "ranking.csv").arm) == {"'=1+1", "<b>é</b>"}
    assert "<b>é" not in (folder / "report.html").read_text()
    assert f"Ship {len(shipped)} of 80 tests" in (here / "readouts" / "index.html").read_text()


def test_flags_take_the_place_of_a_specs_keys(here):
    (here / "specs").mkdir()
    arm_table().rename(columns={"test": "t", "arm": "v"}).to_parquet("specs/arms.parquet")
    write_spec(here / "specs" / "q3.yaml", {"path": "arms.parquet", "columns": {"test": "t"}, "alpha": 0.2})
    document = json.loads(command("portfolio specs/q3.yaml --direct --json --arm v --control new").stdout)
    assert (document["name"], document["summary"]["alpha"], document["ranking"][0]["control"]) == ("q3", 0.2, "new")


def test_where_lower_is_better_the_falls_ship():
    actual = ranked(arm_table(), control="new", better="lower").query("selected")
    assert len(actual) > 20
    assert (actual.expected_lift < 0).all()
    assert (actual.value > 0).all()


@pytest.mark.parametrize(
    ("arms", "control", "status"), [(("old", "new"), "old", "pass"), (("v10", "v2"), "v2", "warn")]
)
def test_a_control_is_found_by_name(arms, control, status):
    assert set(ranked(arm_table(arms=arms)).control) == {control}
    assert finding(arm_table(arms=arms), "controls")["status"] == status


def test_a_random_control_is_fair_even_in_a_file_sorted_by_outcome():
    table = arm_table(600).drop(columns="arm")
    actual, from_sorted = ranked(table), ranked(table.sort_values("conversions"))
    assert actual.lift.tolist() == from_sorted.lift.tolist()
    assert stats.binomtest((actual.lift > 0).sum(), (actual.lift != 0).sum()).pvalue > 0.01
    assert ranked(table, seed=1).lift.tolist() != actual.lift.tolist()


def test_the_sample_ratio_of_many_tests_matches_scipy():
    actual = sample_ratio_p_values(
        np.array([90, 110, 50, 30, 45.0]), np.array([1, 1, 2, 1, 1.0]), np.array([0, 0, 1, 1, 1])
    )
    expected = [stats.chisquare([90, 110]).pvalue, stats.chisquare([50, 30, 45], [62.5, 31.25, 31.25]).pvalue]
    assert actual == pytest.approx(expected)


def test_a_test_with_srm_is_left_out_unless_it_was_planned():
    table = arm_table()
    table.loc[1, ["visitors", "conversions"]] = [2000, 400]
    first = ranked(table).iloc[0]
    assert (first.selected, first.reason) == (False, "The test has a sample ratio mismatch (SRM).")
    assert finding(table, "sample_ratio")["count"] == 1
    assert ranked(table.assign(share=table.visitors)).selected[0]
    assert ranked(table, equal_split=False).selected[0]


def test_the_last_checkpoint_of_one_metric_counts():
    final = arm_table().assign(checkpoint=10, metric="b")
    early = final.assign(checkpoint=9, visitors=2000, conversions=200)
    table = pd.concat([final, early, final.assign(metric="a", conversions=300)])
    assert ranked(table, metric="b").lift.tolist() == ranked(arm_table()).lift.tolist()
    assert finding(table, "metric")["status"] == "warn"
    with pytest.raises(liftsift.InputError, match="cumulative"):
        ranked(pd.concat([final, early.assign(checkpoint=11)]))


def test_arms_with_no_estimate_get_a_reason_and_few_tests_get_bh():
    table = arm_table(6).drop(columns="conversions").assign(mean=[10, 12.0] * 6, variance=4.0)
    table.loc[1, "variance"], table.loc[2, "mean"], table.loc[[4, 5], "visitors"] = None, -1, 0
    actual = liftsift.portfolio(data=table[:-1])
    reasons = actual.ranking.sort_values("test").reason.fillna("").tolist()
    assert all(word in reason for word, reason in zip(("missing", "below zero", "fewer than"), reasons, strict=False))
    assert actual.ranking.selected.sum() == 2
    assert actual.checks.query("status == 'warn'").name.tolist() == ["lone_arms", "not_ranked", "enough_tests"]
    assert "too few tests" in actual.to_html()
    assert "Ship 2 of 2 tests" in repr(actual)


def test_a_portfolio_with_nothing_to_rank_is_invalid(here):
    arm_table().assign(conversions=0).to_csv("none.csv", index=False)
    result = command("portfolio none.csv --direct")
    assert result.exit_code == 3
    assert "There is too little data" in result.stdout


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("conversions", 4001, '"conversions" is more than "visitors"'),
        ("conversions", 0.1, "not a whole number"),
        ("conversions", None, '"conversions" is empty'),
        ("visitors", -1, "is negative"),
        ("visitors", "many", '"many"'),
        ("cost", 0, '"cost" is not above zero'),
        ("profit", -5, '"profit" is negative'),
        ("test", None, '"test" is empty'),
        ("arm", "control", "repeat those of an earlier row"),
    ],
)
def test_an_impossible_row_is_named_by_its_line(column, value, cause, here):
    table = arm_table().assign(cost=1, profit=1).astype(object)
    table.loc[5, column] = value
    table.to_csv("tests.csv", index=False)
    result = command("portfolio tests.csv --direct --where", "test IS DISTINCT FROM '000'")
    assert result.exit_code == 2
    assert "on line 7" in result.stderr
    assert cause in result.stderr
    assert not (here / "readouts").exists()


@pytest.mark.parametrize(
    ("change", "spec", "cause"),
    [
        ({"impressions": 1}, {}, 'not clear whether "visitors" or "impressions" counts the units'),
        ({"control_n": 1}, {}, "conversions of control"),
        ({}, {"columns": {"n": "visitor"}}, 'Did you mean "visitors"'),
        ({}, {"columns": {"tests": "test"}}, 'Did you mean "test"'),
        ({}, {"control": "contrl"}, 'Did you mean "control"'),
        ({}, {"metric": "clicks"}, "no column names"),
    ],
)
def test_an_unclear_table_is_refused(change, spec, cause):
    with pytest.raises(liftsift.InputError, match=cause):
        ranked(arm_table().assign(**change), **spec)


@pytest.mark.slow
def test_a_folder_gives_each_experiments_latest_final_readout(here):
    def publish(name, effect, as_of="2026-03-01", **keys):
        unit_table(effect=effect).assign(z=lambda t: t.y).to_csv("units.csv", index=False)
        write_spec(here / "spec.yaml", table_spec(units={"path": "units.csv"}, name=name, **{"profit": 10} | keys))
        command("run spec.yaml --direct --as-of", as_of)

    publish("wins", 1, profit=500)
    publish("wins", -1, "2026-02-01")
    publish("wins", -1, "2026-04-01", end="2026-12-01")
    publish("falls", -1, metrics={"y": {"column": "y", "better": "lower"}})
    publish("harms", 1, metrics={"y": {"column": "y"}, "z": {"column": "z", "role": "guardrail", "better": "lower"}})
    publish("broken", 1, allocation={"a": 9, "b": 1})
    publish("unpriced", 1, profit=None)
    publish("running", 1, end="2026-12-01")
    for _ in range(2):
        document = json.loads(command("portfolio readouts --direct --json").stdout)
    rows = {row["test"]: row for row in document["ranking"]}
    assert {name for name, row in rows.items() if row["selected"]} == {"wins", "falls"}
    assert (rows["wins"]["profit"], rows["wins"]["lift"]) == (500, pytest.approx(0.1, abs=0.03))
    assert "not to ship" in rows["harms"]["reason"]
    assert "failed validation" in rows["broken"]["reason"]
    assert "no `profit`" in rows["unpriced"]["reason"]
    assert '"running"' in check(document, "readouts")["message"]
    assert command("portfolio readouts --direct --control a").exit_code == 2


@pytest.mark.slow
def test_upworthy_shows_its_faulty_weeks(public_data):
    document = liftsift.portfolio(public_data / "upworthy.parquet").to_dict()
    assert (document["summary"]["tests"], len(document["ranking"])) == (4873, 22_666 - 4873)
    assert "20132" in check(document, "periods")["message"]
    assert document["summary"]["shipped"] > 100


def test_asos_is_read_at_its_last_checkpoints(public_data):
    rows = pd.read_csv(public_data / "asos.csv", dtype={"experiment_id": str, "variant_id": str})
    last = rows.query("metric_id == 1").sort_values("time_since_start").groupby(["experiment_id", "variant_id"]).last()
    actual = liftsift.portfolio(public_data / "asos.csv").ranking.set_index(["test", "arm"]).sort_index()
    assert actual.index.tolist() == last.index.tolist()
    assert actual.lift.to_numpy() == pytest.approx((last.mean_t / last.mean_c - 1).to_numpy())


@pytest.mark.parametrize("tests", [10, 80])
def test_a_cost_is_spoken_of_only_if_one_is_given(tests):
    free, costly = (
        liftsift.portfolio(data=arm_table(tests).assign(**money)) for money in ({}, {"cost": 2, "profit": 9})
    )
    assert "cost" not in f"{free.to_html()} {free}".lower()
    assert "of the cost of shipping" in costly.to_html()
    shipped = costly.ranking.query("selected")
    net = costly.to_dict()["summary"]["expected_net_profit"]
    assert net == (pytest.approx(shipped.value.sum() - 2 * len(shipped)) if tests >= 50 else None)


@pytest.mark.parametrize(
    ("control", "other", "status"),
    [
        ("control", "autoplay_controls", "pass"),
        ("Control", "Holdout", "pass"),
        ("old", "a shorter form", "warn"),
        ("ControlGroup", "default", "pass"),
        ("control_a", "holdout", "warn"),
        ("baseline", "parental_control", "warn"),
        ("default", "controller_v2", "warn"),
        ("control_group", "placebo", "warn"),
        ("ControlLegacy", "old", "pass"),
        ("A", "default", "warn"),
    ],
)
def test_the_control_is_the_arm_whose_whole_name_says_so(control, other, status):
    table = pd.DataFrame({"test": "t", "arm": [control, other], "n": 10_000, "conversions": [1000, 800]})
    assert ranked(table).lift.tolist() == pytest.approx([-0.2])
    assert finding(table, "controls")["status"] == status


@pytest.mark.parametrize(("stopped", "sizes"), [("c", [20_000, 10_000]), ("a", [10_000, 10_000])])
def test_an_arm_is_compared_with_its_control_at_their_last_common_checkpoint(stopped, sizes):
    first = pd.DataFrame({"test": "t", "arm": [*"abc"], "checkpoint": 1, "n": 10_000, "conversions": 1000})
    table = pd.concat([first, first[first.arm != stopped].assign(checkpoint=2, n=20_000, conversions=1500)])
    table = pd.concat([table, first.assign(test="u")])
    rows = ranked(table).query("test == 't'").sort_values("arm")
    assert (rows.lift.tolist(), rows.n_control.tolist(), rows.n_treatment.tolist()) == ([0, 0], sizes, sizes)
    assert finding(table, "sample_ratio")["status"] == "pass"


@pytest.mark.parametrize(("checkpoint", "n", "reason"), [(1, 8000, "(SRM)"), (0, 10_000, "no checkpoint in common")])
def test_an_arm_that_stopped_needs_a_common_checkpoint_with_the_planned_split(checkpoint, n, reason):
    rows = [("t", "a", 1, 10_000), ("t", "a", 2, 20_000), ("t", "b", checkpoint, n)]
    table = pd.DataFrame([*rows, ("u", "a", 1, 9000), ("u", "b", 1, 9000)], columns=["test", "arm", "checkpoint", "n"])
    assert reason in ranked(table.assign(conversions=1000)).query("test == 't'").reason.item()


@pytest.mark.parametrize(("other", "status"), [("signups", "pass"), ("Orders", "warn")])
def test_tests_without_the_metric_are_named(other, status):
    table = pd.DataFrame({"test": [*"ttuu"], "arm": [*"abab"], "metric": ["orders"] * 2 + [other] * 2})
    found = finding(table.assign(n=1000, conversions=100), "metric", metric="orders")
    assert found["status"] == status
    assert 'Left out 1 test with no row for it: "u"' in found["message"]


def test_arms_that_stopped_together_are_checked_for_a_sample_ratio_mismatch():
    rows = {
        "test": "t",
        "arm": [*"abcc"],
        "checkpoint": [1, 1, 1, 2],
        "n": [2000, 4000, 2000, 4000],
        "conversions": 200,
    }
    other = pd.DataFrame({"test": "u", "arm": [*"ab"], "checkpoint": 1, "n": 2000, "conversions": 200})
    assert finding(pd.concat([pd.DataFrame(rows), other]), "sample_ratio")["count"] == 1
