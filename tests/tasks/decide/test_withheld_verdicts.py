"""Verdicts that are withheld, and what lets them stand."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import liftsift
from liftsift.spec.check_names import CHECKS
from support import ROOT, analyze_table, check, command, effect, table_spec, verdicts, with_z, write_spec
from webhooks import experiment


def decision(document):
    (only_decision,) = document["decisions"]
    return only_decision


def warnings(document):
    return {result["name"] for result in document["checks"] if result["status"] != "pass"}


def buyers(driven_away=17, lift=0.0):
    """The treatment drives away those whose basket is small."""
    rng = np.random.default_rng(0)
    arm, basket = rng.choice(["a", "b"], 30_000), rng.lognormal(3, 0.6, 30_000)
    bought = (rng.random(30_000) < 0.2) & ~((arm == "b") & (basket < driven_away))
    return pd.DataFrame({"arm": arm, "bought": 1 * bought, "all": basket * (1 + lift * (arm == "b"))}).assign(
        y=lambda t: t["all"].where(bought)
    )


@pytest.mark.parametrize("metric", [{"column": "y"}, {"column": "all", "where": "bought = 1"}])
def test_a_gain_that_selection_could_make_is_withheld_until_accepted(metric):
    document = analyze_table(buyers(), {"y": metric})
    assert effect(document)["significant"]
    assert (decision(document)["verdict"], decision(document)["withheld"]) == ("inconclusive", "ship")
    assert all(words in decision(document)["why"] for words in ("`selection`", "missing: zero", "accept: [selection]"))
    assert check(document, "selection")["status"] == "warn"
    assert verdicts(analyze_table(buyers(), {"y": metric | {"missing": "zero"}})) == {"b": "do_not_ship"}

    accepted = liftsift.analyze(table_spec({"y": metric}, accept=["selection"]), data={"units": buyers()})
    assert list(accepted.decisions.verdict) == ["ship"]
    assert "overrides a data-quality warning with <code>accept: [selection]</code>" in accepted.to_html()
    assert "selection" in warnings(accepted.to_dict())


def test_selection_only_warns_where_the_verdict_would_stand_anyway():
    too_large_to_explain = analyze_table(buyers(driven_away=10, lift=1))
    secondary = analyze_table(buyers(lift=0.1), {"all": {"column": "all"}, "y": {"column": "y", "role": "secondary"}})
    for document in (too_large_to_explain, secondary):
        assert "selection" in warnings(document)
        assert (decision(document)["verdict"], decision(document)["withheld"]) == ("ship", None)
    assert check(analyze_table(buyers(driven_away=0)), "selection")["status"] == "pass"


def test_selection_that_could_hide_harm_to_a_guardrail_withholds_ship():
    table = buyers(lift=0.1).assign(speed=lambda t: np.random.default_rng(1).normal(10, 1, len(t)) + 0 * t.y)
    metrics = {"all": {"column": "all"}, "speed": {"column": "speed", "role": "guardrail"}}
    assert decision(analyze_table(table, metrics))["withheld"] == "ship"


def test_clusters_that_lose_their_weakest_members():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"school": np.arange(8000) // 20, "y": rng.normal(10, 2, 8000)})
    table["arm"] = np.where(table.school % 2, "b", "a")
    document = analyze_table(table[(table.arm == "a") | (table.y > 8)], units={"cluster": "school"})
    assert decision(document)["withheld"] == "ship"
    assert "Clusters have" in check(document, "selection")["message"]


@pytest.mark.slow
def test_selection_is_quiet_when_values_are_missing_at_random():
    rng, metrics = np.random.default_rng(0), {name: {"column": name} for name in "pqr"}
    for _ in range(15):
        table = with_z(p=0, q=0, r=0).mask(rng.random((4000, 4)) < [0, 0.9, 0.3, 0.002])
        assert check(analyze_table(table, metrics), "selection")["status"] == "pass"


def page_loads(share=0.6, **metric):
    """Pages load 10% faster, and that share of the treated load one, against 40% in control."""
    rng, units = np.random.default_rng(0), with_z(y=0).assign(id=range(4000))
    loaded = units[rng.random(4000) < np.where(units.arm == "b", share, 0.4)]
    log = pd.DataFrame({"id": loaded.id, "ms": rng.gamma(36, np.where(loaded.arm == "b", 22.5, 25))})
    metrics = {"y": {"events": "log", "aggregate": "mean", "column": "ms", "better": "lower", **metric}}
    spec = table_spec(metrics, {"id": "id"}, events={"log": {"id": "id"}})
    return liftsift.analyze(spec, data={"units": units, "log": log}).to_dict()


@pytest.mark.parametrize("aggregate", ["mean", "max"])
def test_a_verdict_that_depends_on_an_unstated_missing_is_withheld(aggregate):
    unstated, zero = page_loads(aggregate=aggregate), page_loads(aggregate=aggregate, missing="zero")
    assert unstated["effects"] == zero["effects"]
    assert (decision(unstated)["verdict"], decision(unstated)["withheld"]) == ("inconclusive", "do_not_ship")
    assert "`missing: drop`" in check(unstated, "unstated_missing")["message"]
    assert (verdicts(zero), warnings(zero)) == ({"b": "do_not_ship"}, set())


def test_an_unstated_missing_that_decides_nothing_is_not_mentioned():
    document = page_loads(share=0.35)
    assert (verdicts(document), warnings(document)) == ({"b": "ship"}, set())


@pytest.mark.parametrize(
    ("margin", "harm", "verdict", "warned"),
    [
        (5, -40, "inconclusive", True),
        ("5", -40, "inconclusive", True),
        (5, 0, "ship", True),
        ("5%", -40, "do_not_ship", False),
        ("500%", -40, "ship", False),
        (0.5, -40, "ship", False),
    ],
)
def test_a_bare_margin_may_mean_percent(margin, harm, verdict, warned):
    metrics = {"y": {"column": "y"}, "kept": {"column": "kept", "role": "guardrail", "margin": margin}}
    document = analyze_table(with_z(y=6, kept=harm), metrics)
    assert (verdicts(document), "margin" in warnings(document)) == ({"b": verdict}, warned)
    assert ("may mean 5%" in decision(document)["why"]) == (verdict == "inconclusive")


def light_and_heavy(heavy_lift):
    """The steady, light users gain 6%."""
    rng = np.random.default_rng(0)
    treated, heavy = np.arange(40_000) % 2 == 1, np.arange(40_000) % 10 < 2
    mean, spread = np.where(heavy, 100.0, 10.0), np.where(heavy, 150.0, 3.0)
    noise = pd.Series(rng.normal(0, spread))
    noise -= noise.groupby([treated, heavy]).transform("mean")
    y = mean * (1 + treated * np.where(heavy, heavy_lift, 0.06)) + noise
    return pd.DataFrame({"arm": np.where(treated, "b", "a"), "y": y, "past": spread**2})


@pytest.mark.parametrize(
    ("heavy_lift", "headline", "verdict"),
    [(-0.12, "plain", "do_not_ship"), (-0.07, "plain", "inconclusive"), (0.06, "weighted", "ship")],
)
def test_the_unweighted_estimate_decides_where_the_two_disagree(heavy_lift, headline, verdict):
    table, metrics = light_and_heavy(heavy_lift), {"y": {"column": "y", "estimator": "weighted", "variance": "past"}}
    document = analyze_table(table, metrics)
    assert (effect(document)["estimator"], verdicts(document)) == (headline, {"b": verdict})
    accepted = analyze_table(table, metrics, accept=["weighting"])
    assert (effect(accepted)["estimator"], verdicts(accepted)) == ("weighted", {"b": "ship"})


def test_accept_names_only_checks_and_never_excuses_a_failure():
    with pytest.raises(liftsift.InputError, match=r'no check "selecton".*selection'):
        analyze_table(with_z(y=6), accept=["selecton"])
    document = analyze_table(with_z(y=6), allocation={"a": 9, "b": 1}, accept=["sample_ratio"])
    assert verdicts(document) == {"b": "invalid"}


def test_every_documented_check_can_be_accepted():
    table = (ROOT / "docs" / "checks.md").read_text().split("\n## ")[0]
    documented = {name for cell in re.findall(r"^\| (`.*?) \|", table, re.MULTILINE) for name in cell.split("`")[1::2]}
    assert documented - {"error_rates"} == set(CHECKS)


@pytest.mark.parametrize(
    ("z", "keys", "verdict", "why"),
    [
        (7, {"as_of": "2026-03-06"}, "keep_running", "no shipping before 2026-03-08"),
        (7, {"as_of": "2026-03-07"}, "ship", "provisional"),
        (-7, {"as_of": "2026-03-02"}, "do_not_ship", "worsens"),
        (7, {"end": "2026-03-04"}, "inconclusive", "the data ends sooner"),
        (7, {"as_of": "2026-03-06", "start": None}, "keep_running", "needs a `start`"),
        (7, {"start": None}, "ship", "duration is not checked"),
    ],
)
def test_min_duration_holds_back_only_ship(z, keys, verdict, why):
    keys = {"start": "2026-03-01", "end": "2026-03-28", "min_duration": "7d"} | keys
    result = decision(analyze_table(with_z(y=z), **keys))
    assert result["verdict"] == verdict
    assert why in result["why"]


def test_a_final_ship_is_not_provisional():
    for as_of, provisional in (("2026-03-27", True), ("2026-03-28", False)):
        readout = liftsift.analyze(table_spec(end="2026-03-28"), data={"units": with_z(y=7)}, as_of=as_of)
        assert ("Ship (provisional)" in readout.to_html()) == ("provisional" in readout.decisions.why[0]) == provisional


@pytest.mark.slow
def test_a_finding_is_alerted_again_once_its_verdict_stands_though_the_data_is_the_same(here, hook):
    experiment(here, ["${HOOK}"], end="2026-03-25", min_duration="14d", stale_after="30d")
    for day in (11, 12, 15, 16):
        command(f"run shop.yaml --direct --as-of 2026-03-{day}")
    early, later = hook.messages
    assert "Verdict so far: keep running." in early
    assert "no shipping before 2026-03-15" in early
    assert "Verdict so far: ship (provisional)." in later


def test_a_portfolio_holds_back_a_withheld_verdict(here):
    buyers().to_parquet("units.parquet")
    for name, accept in (("withheld", []), ("accepted", ["selection"])):
        write_spec(here / f"{name}.yaml", table_spec(units={"path": "units.parquet"}, accept=accept))
        command(f"run {name}.yaml --direct")
    rows = {row["test"]: row for row in json.loads(command("portfolio readouts --direct --json").stdout)["ranking"]}
    assert (rows["accepted"]["selected"], rows["withheld"]["selected"]) == (True, False)
    assert "withholds" in rows["withheld"]["reason"]


@pytest.mark.parametrize(("days", "is_noted"), [(6, True), (7, False)])
def test_a_ship_says_if_data_with_no_end_is_shorter_than_min_duration(days, is_noted):
    table = with_z(y=7).assign(at=pd.Timestamp("2026-03-01") + pd.to_timedelta(np.arange(4000) // 2 % days, "D"))
    result = decision(analyze_table(table, units={"time": "at"}, min_duration="7d"))
    assert (result["verdict"], "is on 2026-03-06, before `min_duration`" in result["why"]) == ("ship", is_noted)
