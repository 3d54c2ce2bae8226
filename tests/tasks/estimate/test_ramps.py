"""Variants whose shares change over time."""

import numpy as np
import pandas as pd
import pytest

import liftsift
from clean_experiment import DAY, MINUTES, START, estimate, says, trial, warnings, welch
from support import analyze_file, analyze_table, check, effect, verdicts

PHASES = [
    {"start": "2026-05-04", "allocation": {"a": 2, "b": 1}},
    {"start": "2026-05-09", "allocation": {"a": 1, "b": 1, "c": 1}},
    {"start": "2026-05-14", "allocation": {"a": 1, "c": 2}},
]
JOINING = trial(4000, lambda day: [(2, 1, 0), (1, 1, 1), (1, 0, 2)][day // 5], entry=15, lift=0.15)


def stratified(phase, groups, values, variant):
    cells = pd.Series(values).groupby([np.asarray(phase), np.asarray(groups)]).agg(["mean", "sem", "size"])
    cells = cells.unstack().loc[:, (slice(None), ["a", variant])].dropna()
    shares = cells["size"].sum(axis=1) / cells["size"].to_numpy().sum()
    variance = shares**2 @ (cells["sem"] ** 2).sum(axis=1)
    return pytest.approx((shares @ (cells["mean"][variant] - cells["mean"]["a"]), np.sqrt(variance)), rel=1e-9)


@pytest.mark.parametrize(("keys", "days"), [({"phases": PHASES}, 5), ({}, 1)])
def test_arms_that_join_and_close_are_compared_where_they_overlap(keys, days):
    document, units = JOINING.read(**keys), JOINING.units
    phase = (units.joined - START).dt.days // days
    for variant in "bc":
        assert estimate(effect(document, variant=variant)) == stratified(phase, units.group, JOINING.totals(), variant)
    assert (
        effect(document, variant="b")["n_control"] == ((units.group == "a") & (units.joined < START + 10 * DAY)).sum()
    )
    assert verdicts(document) == {"b": "ship", "c": "ship"}
    # They share control's units of the middle phase alone.
    assert 0.05 < document["testing"]["correlation"][0][1] < 0.35
    if keys:
        assert not warnings(document)
    else:
        says(document, "allocation_change", "2026-05-09", "2026-05-14", "`phases: [{start: 2026-05-04")
        assert "New units a day" in liftsift.Readout(liftsift.results.Results(**document)).to_html()


def test_each_point_of_the_trend_is_that_days_readout():
    metrics = {"y": MINUTES, "week": MINUTES | {"window": "3d"}}
    final, then = JOINING.read(metrics, phases=PHASES), JOINING.read(metrics, phases=PHASES, end="2026-05-15")
    points = [each for each in final["trend"] if each["date"] == "2026-05-15"]
    assert len(points) == 4
    for point in points:
        row = effect(then, point["metric"], point["variant"])
        assert [point[key] for key in ("effect", "ci_low")] == pytest.approx([row["effect"], row["ci_low"]])


@pytest.mark.slow
def test_every_estimator_subgroup_and_factor_allows_for_a_ramp():
    """Early units have played for longer, and more of them are on the paid plan."""
    ramp = trial(12_000, lambda day: (9, 1) if day < 8 else (1, 1), entry=16, days=18, before=14, lift=0.1)
    rng, is_early = np.random.default_rng(1), ramp.units.joined < START + 8 * DAY
    heavy = ramp.units.listener.map(ramp.plays[ramp.day < 0].listener.value_counts()).fillna(0)
    ramp = ramp.but(
        units=ramp.units.assign(plan=np.where(rng.random(12_000) < 0.2 + 0.5 * is_early, "paid", "free"), heavy=heavy)
    )
    metrics = {
        "y": MINUTES | {"estimator": "weighted", "stratify": ["plan"]},
        "plays": {"events": "plays", "aggregate": "count", "forest": {"trees": 10}},
        "length": {"ratio": ["y", "plays"]},
    }
    document = ramp.read(metrics, pre_period="14d", segments=["plan"], factors=["heavy"])
    assert warnings(document) == {"allocation_change", "sample_ratio"}
    assert {row["estimator"] for row in document["effects"]} == {"plain", "stratified", "adjusted", "weighted"}
    for row in (*document["effects"], *document["subgroups"]):
        reach = 0.8 * (row["lift_high"] - row["lift_low"])
        assert abs(row["lift"] - 0.1 * (row["metric"] != "plays")) < reach < 0.2
    (slope,), (forest,) = (each for each in document["slopes"] if each["metric"] == "plays"), document["forests"]
    assert abs(slope["slope"]) < 3 * slope["sd"] < 0.12
    assert abs(forest["effect"]) < 3 * forest["sd"] < 0.4


def test_a_table_of_clusters_goes_by_each_clusters_first_day():
    rng = np.random.default_rng(0)
    first = rng.integers(2, size=300)
    arm, mean = np.where(rng.random(300) < 0.3 + 0.4 * first, "b", "a"), rng.normal(10 * first, 1)
    shop, later = np.repeat(np.arange(300), 3), np.tile([0, 1, 2], 300)
    table = pd.DataFrame({"shop": shop, "arm": arm[shop], "y": mean[shop], "at": START + (first[shop] + later) * DAY})
    document = analyze_table(table, units={"cluster": "shop", "time": "at"})
    assert estimate(effect(document)) == stratified(first, arm, mean, "b")
    then = analyze_table(table, units={"cluster": "shop", "time": "at"}, end="2026-05-06")
    assert document["trend"][-2]["ci_low"] == pytest.approx(effect(then)["ci_low"])
    assert warnings(document) == {"allocation_change"}


def test_steady_shares_are_left_alone():
    steady = trial(shares=lambda day: (3, 1))
    document = steady.read(allocation={"a": 3, "b": 1})
    assert estimate(effect(document)) == welch(steady.units.group, steady.totals())
    assert (document["phases"], warnings(document)) == (1, set())


def test_arms_that_never_overlap_are_not_compared():
    row = effect(trial(600, lambda day: (1, 0) if day < 5 else (0, 1)).read())
    assert (row["effect"], row["reason"]) == (
        None,
        "The variant and control never enrolled units in the same phase, so they cannot be compared.",
    )


def test_a_failed_sample_ratio_says_when_and_where():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": rng.choice(["a", "b"], 20_000), "day": rng.integers(12, size=20_000), "y": 1.0})
    table = table.assign(at=START + table.day * DAY, browser=rng.choice(["edge", "firefox", "safari"], 20_000))
    lost = (table.arm == "b") & (table.browser == "safari") & (table.day >= 7) & (rng.random(20_000) < 0.7)
    document = analyze_table(table[~lost], units={"time": "at"}, allocation={"a": 1, "b": 1})
    says(document, "sample_ratio", "began on 2026-05-11. ", '"browser" is "safari"')
    everywhere = analyze_table(table, units={"time": "at"}, allocation={"a": 1, "b": 1.2}, segments=["browser"])
    says(everywhere, "sample_ratio", "there since the first day", 'not confined to units with one value of "browser"')


def test_the_ratio_is_checked_within_each_phase():
    swapped = [PHASES[0], PHASES[1] | {"allocation": {"a": 1, "b": 2, "c": 1}}, PHASES[2]]
    document = JOINING.read(phases=swapped)
    assert check(document, "sample_ratio")["status"] == "fail"
    says(document, "sample_ratio", "lowest p-value, which began on 2026-05-09")


@pytest.mark.slow
def test_the_pennsylvania_bonus_experiment(public_data):
    metrics = {"y": {"column": "inuidur1"}}
    found = analyze_file(public_data / "penn_jae.dat", metrics, {"variant": "tg", "time": "abdt"}, control=0)
    says(found, "allocation_change")

    rows = pd.read_csv(public_data / "penn_jae.dat", sep=r"\s+")
    rows["at"] = START + rows.filter(regex=r"^q\d").to_numpy().argmax(axis=1) * DAY
    by_quarter = analyze_table(rows, metrics, {"variant": "tg", "time": "at"}, control=0)
    assert estimate(effect(by_quarter, variant="4")) == pytest.approx((-0.797613, 0.311507), abs=1e-6)
