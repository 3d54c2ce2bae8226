"""`aa` and `power`."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats
from statsmodels.stats.power import NormalIndPower

import liftsift
from liftsift.demo.simulated_shop import generate
from liftsift.tasks.ingest.units import unit_blocks
from liftsift.tasks.plan import random_splits
from shoppers import shoppers, shoppers_spec
from support import ROOT, analyze_table, command, effect, table_spec, unit_table, with_z, write_spec

ADJUSTED = {"y": {"column": "y", "covariates": ["x"]}}


def planning_spec(metrics, units=None, **keys):
    return {"units": units or {}, "metrics": metrics, **keys}


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True])
def test_each_split_is_a_real_readout_of_reassigned_units(clustered, monkeypatch):
    monkeypatch.setattr(unit_blocks, "MAX_UNITS", 300)
    monkeypatch.setattr(random_splits, "KEYS_PER_STREAM", 16)
    monkeypatch.setattr(random_splits, "UNITS_PER_UPDATE", 64)
    table = unit_table(900).assign(school=lambda t: [f"s{n // 9:03}" for n in t.index], v=lambda t: np.exp(t.x))
    table["y"] = table.y.mask(table.index % 11 == 0)
    metrics = {"y": {"column": "y", "covariates": ["x"], "variance": "v", "weights": "unit", "adjust": False}}
    units = {"cluster": "school"} if clustered else {}
    allocation = {"a": 2, "b": 1, "c": 1}
    spec = planning_spec(metrics, units, allocation=allocation)
    found = liftsift.aa(spec, data={"units": table}, splits=3, lift=0.1, seed=5).estimators

    arms = random_splits.draw_arms(np.arange(900) // (9 if clustered else 1) + 1, [0.5, 0.25, 0.25], (5, 0))
    runs = []
    for arm in arms.T[:3]:
        reassigned = table.assign(arm=np.array([*"abc"])[arm], y=table.y * np.where(arm, 1.1, 1))
        runs += analyze_table(reassigned, metrics, units)["effects"]
    runs = pd.DataFrame(runs).assign(covers=lambda t: (t.lift_low <= 0.1) & (t.lift_high >= 0.1))
    expected = runs.groupby(["variant", "estimator"], sort=False).agg({"lift": "mean", "covers": "mean"})
    assert list(found.bias) == approx(list(expected.lift - 0.1))
    assert list(found.coverage) == approx(list(expected.covers))


@pytest.mark.slow
def test_error_rates_hold_on_a_log_and_weighting_adds_power():
    found = liftsift.aa(shoppers_spec(accept=["weighting"]), data=shoppers(), lift=0.1, splits=600)
    rows = found.estimators.set_index("estimator")
    assert list(rows.false_positive_rate) == approx([0.05] * 3, abs=0.027)
    assert list(rows.coverage) == approx([0.95] * 3, abs=0.027)
    assert abs(rows.bias["weighted"]) < 3 * rows.bias_se["weighted"]
    assert rows.power["plain"] < rows.power["adjusted"] < rows.power["weighted"]
    assert found.to_dict()["any_false_discovery"] == rows.false_positive_rate["weighted"]


@pytest.mark.slow
def test_intervals_that_a_heavy_tail_breaks_are_reported_with_the_fix():
    table = pd.DataFrame({"y": np.random.default_rng(0).lognormal(0, 2.2, 2000)})
    for cap, status in ((None, "warn"), ("p90", "pass")):
        spec = planning_spec({"y": {"column": "y", "cap": cap}}, allocation={"a": 9, "b": 1})
        welch, guarded = (
            liftsift.aa(spec | {"safeguards": {"skew": on}}, data={"units": table}, splits=500).checks.set_index("name")
            for on in (False, True)
        )
        assert welch.status["error_rates"] == welch.status["outliers"] == status
        assert guarded.status["error_rates"] == "pass"


@pytest.mark.slow
def test_the_units_that_power_asks_for_give_that_power():
    asked = liftsift.power(table_spec(ADJUSTED), data={"units": unit_table(40_000)}, lift=0.01).estimators
    assert asked.units_needed[1] == approx(asked.units_needed[0] / 2, rel=0.05)
    for row in asked.itertuples():
        found = liftsift.aa(table_spec(ADJUSTED), data={"units": unit_table(row.units_needed)}, lift=0.01, splits=800)
        assert found.estimators.power[row.Index] == approx(0.8, abs=0.05)


def test_power_is_not_swayed_by_the_effect_in_the_data():
    quiet, loud = (liftsift.power(table_spec(), data={"units": unit_table(effect=size)}).estimators for size in (0, 50))
    pd.testing.assert_frame_equal(quiet, loud)


@pytest.mark.slow
def test_the_days_needed_are_those_after_which_the_readout_is_precise_enough():
    tables = generate(users=8000, ramp=False)
    spec = {
        "units": {"id": "user_id", "time": "exposed_at"},
        "events": {"visits": {"id": "user_id", "time": "visited_at"}},
        "metrics": {"y": {"events": "visits", "aggregate": "active_days"}},
    }
    data = {"units": tables["exposures"], "visits": tables["visits"]}
    (days,) = liftsift.power(spec, data=data, lift=0.14).estimators.days_needed
    assert 2 < days < 28

    def detectable(day):
        as_of = pd.Timestamp("2026-03-01").date() + pd.Timedelta(days=day)
        return liftsift.power(spec, data=data, as_of=as_of, units_per_day=1).estimators.detectable_lift[0]

    assert detectable(days) <= 0.14 < detectable(days - 1)
    assert liftsift.power(spec, data=data, lift=0.05).estimators.days_needed[0] > 28
    (row,) = liftsift.power(spec, data=data, lift=0.05, units_per_day=1000).estimators.itertuples()
    assert row.days_needed == np.ceil(row.units_needed / 1000)


def steady_orders(entry, rate=0.1):
    """Each unit's orders come at that rate a day until 28 days are over, so a count's noise is 1 / (rate × days)."""
    rng, start = np.random.default_rng(0), pd.Timestamp("2026-03-01")
    who = np.repeat(np.arange(len(entry)), rng.poisson(rate * (28 - entry)))
    seen, at = (start + pd.to_timedelta(each, unit="D").floor("s") for each in (entry, rng.uniform(entry[who], 28)))
    return {"units": pd.DataFrame({"id": range(len(entry)), "seen": seen}), "log": pd.DataFrame({"id": who, "at": at})}


@pytest.mark.slow
@pytest.mark.parametrize("entry_days", [1, 28])
@pytest.mark.parametrize("lift", [0.2, 0.08, 0.03])
def test_the_days_allow_for_totals_that_grow(lift, entry_days):
    data = steady_orders(np.random.default_rng(1).uniform(0, entry_days, 30_000))
    spec = planning_spec({"y": {"events": "log", "aggregate": "count"}}, {"id": "id", "time": "seen"}, end="2026-03-28")
    spec["events"] = {"log": {"id": "id", "time": "at"}}
    (row,) = liftsift.power(spec, data=data, lift=lift, units_per_day=500).estimators.itertuples()

    def surplus(days):
        """Times in the test are uniform, which adds a third to the noise."""
        return 500 * days - (2 / (0.1 * days) + 1 / 3) * (2 + 2 * (1 + lift) ** 2) * (2.8016 / lift) ** 2

    assert row.days_needed == approx(optimize.brentq(surplus, 1, 1000) + 0.5, rel=0.1)


def test_with_a_schedule_the_units_are_those_of_the_always_valid_test():
    spec = table_spec(schedule="0 6 * * *", planned_units=30_000)
    plan = liftsift.power(spec, data={"units": unit_table(40_000)}, lift=0.005)
    units = plan.estimators.units_needed[0]
    assert plan.to_dict()["always_valid"]
    once = liftsift.power(table_spec(), data={"units": unit_table(40_000)}, lift=0.005).estimators.units_needed[0]
    # At those units the expected z is the median's, so 80% of experiments pass a z that is 0.84 lower.
    passed = 2.8016 * np.sqrt(units / once) - 0.8416
    for z, found in ((passed + 0.03, True), (passed - 0.03, False)):
        table = with_z(units // 2 * 2, y=z)
        assert effect(analyze_table(table, schedule="0 6 * * *", planned_units=30_000))["significant"] == found


def test_only_a_metrics_own_family_shares_its_level():
    roles = {"p": "primary", "q": "primary", "s": "secondary", "g": "guardrail"}
    metrics = {name: {"column": "y", "role": role} for name, role in roles.items()}
    rows = liftsift.power(table_spec(metrics), data={"units": unit_table()}, lift=0.001).estimators
    signals = (stats.norm.isf([0.0125, 0.0125, 0.025, 0.05]) + stats.norm.ppf(0.8)) ** 2
    assert list(rows.comparisons) == [2, 2, 1, 1]
    assert list(rows.units_needed / rows.units_needed[0]) == approx(list(signals / signals[0]), rel=1e-4)


def test_a_small_control_with_a_heavy_tail_needs_more_units_for_the_pooled_test():
    table = pd.DataFrame({"y": np.random.default_rng(0).lognormal(0, 1.3, 50_000)})
    spec = planning_spec({"y": {"column": "y"}}, allocation={"a": 1, "b": 9})
    saddlepoint, pooled, welch = (
        liftsift.power(spec | {"safeguards": {"skew": on}}, data={"units": table}, lift=0.3).estimators.units_needed[0]
        for on in (True, "pooled", False)
    )
    assert pooled / welch == approx((1.69 / 0.1 + 1 / 0.9) / (1 / 0.1 + 1.69 / 0.9), rel=0.001)
    assert welch < saddlepoint < pooled


def test_power_plans_a_non_inferiority_test_for_no_true_change():
    table = unit_table(5000)
    result = liftsift.power(planning_spec({"y": {"column": "y", "margin": "1%"}}), data={"units": table})
    spread = table.y.std() * np.sqrt((1 + 0.99**2) / 2)
    needed = 2 * NormalIndPower().solve_power(0.01 * table.y.mean() / spread, alpha=0.05, power=0.8)
    assert result.estimators.units_needed[0] == approx(needed, rel=0.01)
    assert repr(result).startswith("Showing that y is at most 1% worse, if it does not change, takes")


def test_power_takes_percentages_and_opens_with_its_answer(here):
    unit_table(5000).to_csv("u.csv", index=False)
    write_spec(here / "s.yaml", planning_spec({"y": {"column": "y"}}, {"path": "u.csv"}))
    document = json.loads(command("power s.yaml --lift 0.03 --power 0.9 --units-per-day 50 --json").stdout)
    (row,) = document["estimators"]
    answer = (
        f"Detecting a lift of +3.0% in y takes {row['days_needed']} days ({row['units_needed']} units), for 90% power."
    )
    assert command("power s.yaml --lift 3% --power 90% --units-per-day 50").stdout.startswith(answer)
    assert command("power s.yaml --lift three").exit_code == 2


def test_aa_uses_the_saddlepoint_test_as_a_readout_of_the_same_split_does():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=3000), "y": (rng.random(3000) < 0.1) * rng.lognormal(0, 1, 3000)})
    spec = planning_spec(ADJUSTED, allocation={"a": 1, "b": 9}, fdr={"alpha": 0.4})
    found = liftsift.aa(spec, data={"units": table}, splits=8, seed=2).estimators
    splits = random_splits.draw_arms(np.arange(3000) + 1, [0.1, 0.9], (2, 0)).T[:8]
    rows = [effect(analyze_table(table.assign(arm=np.array([*"ab"])[arm]), ADJUSTED)) for arm in splits]
    assert {row["test"] for row in rows} == {"saddlepoint"}
    assert found.false_positive_rate.iloc[-1] == np.mean([row["p_value"] <= 0.4 for row in rows])


@pytest.mark.slow
def test_aa_counts_findings_as_the_readout_would():
    table = with_z(600, **dict.fromkeys("pqrstu", 0)).drop(columns="arm")
    metrics = {name: {"column": name, "role": "primary" if name < "t" else "secondary"} for name in table}
    spec = planning_spec(metrics, fdr={"method": "holm", "alpha": 0.3})
    found = liftsift.aa(spec, data={"units": table}, splits=30, seed=2).to_dict()
    by_role = []
    for arm in random_splits.draw_arms(np.arange(600) + 1, [0.5, 0.5], (2, 0)).T[:30]:
        rows = analyze_table(table.assign(arm=np.array([*"ab"])[arm]), metrics, fdr=spec["fdr"])["effects"]
        by_role.append([any(row["significant"] for row in part) for part in (rows[:4], rows[4:])])
    assert found["method"] == "holm"
    assert list(found["false_discoveries"].values()) == approx(list(np.mean(by_role, axis=0)))
    assert 0 < found["any_false_discovery"] == approx(np.any(by_role, axis=1).mean())


@pytest.mark.slow
def test_the_commands_need_no_variants_and_run_does(here):
    unit_table().drop(columns="arm").assign(flat=1).to_csv("u.csv", index=False)
    write_spec(here / "s.yaml", planning_spec({**ADJUSTED, "flat": {"column": "flat"}}, {"path": "u.csv"}))
    text = command("aa s.yaml --splits 50 --lift 0.02").stdout
    assert "50 random splits of 400 units" in text
    assert "does not vary" in text
    first, again, other = (command(f"aa s.yaml --splits 50 --json --seed {seed}").stdout for seed in (1, 1, 2))
    assert first == again
    assert json.loads(first)["estimators"] != json.loads(other)["estimators"]
    assert "Units for +2.0%" in command("power s.yaml --lift 0.02").stdout
    assert "units.variant: this key is required" in command("run s.yaml --direct").stderr
    for wrong in ("aa s.yaml --lift 5", "aa s.yaml --splits 0", "power s.yaml --lift 0", "power s.yaml --power 80"):
        assert command(wrong).exit_code == 2


@pytest.mark.slow
def test_cdnow_is_read_as_it_is(public_data, here):
    (here / "data").symlink_to(public_data)
    (here / "cdnow.yaml").write_bytes((ROOT / "examples" / "cdnow.yaml").read_bytes())
    log = pd.read_csv(public_data / "cdnow.txt", sep=r"\s+")
    plain, adjusted, weighted = json.loads(command("power cdnow.yaml --json --units-per-day 1").stdout)["estimators"]
    assert plain["units"] == 23_570
    assert plain["mean"] == approx(log.dollar_value[log.date.between(19971001, 19971230)].sum() / 23_570)
    assert weighted["units_needed"] < 0.5 * plain["units_needed"] < adjusted["units_needed"]


def planned(table, keys=None, lift=0.05, units=None, **spec):
    metrics = {"y": {"column": "y", **(keys or {})}}
    return liftsift.power(planning_spec(metrics, units, **spec), data={"units": table}, lift=lift).estimators.iloc[0]


def test_a_lift_of_a_negative_mean_shrinks_the_values():
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(-10, 30, 20_000)})
    z_squared = (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2
    expected = z_squared * 2 * table.y.var() * (1 + 0.7**2) / (0.3 * table.y.mean()) ** 2
    assert planned(table, lift=0.3).units_needed == approx(expected, abs=1)


def test_a_one_sided_test_is_planned_for_an_improvement():
    table = pd.DataFrame({"y": [0] * 2000 + [1] * 18_000})
    row = planned(table, {"better": "lower"}, fdr={"side": "one"})
    z_squared = (stats.norm.ppf(0.95) + stats.norm.ppf(0.8)) ** 2
    assert (row.lift, row.units_needed) == approx((-0.05, z_squared * 2 * (0.09 + 0.855 * 0.145) / 0.045**2), abs=1)
    assert planned(table, {"better": "lower"}, row.detectable_lift, fdr={"side": "one"}).units_needed == approx(
        20_000, abs=1
    )
    assert row.detectable_lift < 0


@pytest.mark.parametrize(("gap", "splits"), [(20, (0.5, 0.5)), (0, (0.9, 0.1)), (5, (0.5, 0.1))])
def test_the_mde_with_strata_follows_from_the_readouts_standard_error(gap, splits):
    rng, is_north = np.random.default_rng(0), np.arange(40_000) % 2 == 0
    arm = np.where(rng.random(40_000) < np.where(is_north, *splits), "b", "a")
    table = pd.DataFrame({"arm": arm, "north": is_north, "y": 100 + gap * is_north + rng.normal(0, 5, 40_000)})
    lift_se = effect(analyze_table(table, units={"strata": ["north"]}))["lift_se"]
    row = planned(table, units={"variant": "arm", "strata": ["north"]}, control="a")
    assert row.detectable_lift == approx(2.8 * lift_se, rel=0.03)


@pytest.mark.parametrize("keys", [{"activation": {"events": "orders"}}, {}])
def test_days_allow_for_units_that_never_get_a_value_in_their_window(keys):
    at = pd.Timestamp("2026-01-01") + pd.to_timedelta(np.arange(20_000) * 86.4, "s")
    units = pd.DataFrame({"id": range(20_000), "at": at})
    orders = units[::10].assign(amount=np.random.default_rng(0).normal(50, 25, 2000))
    metric = {"events": "orders", "aggregate": "mean", "column": "amount", "missing": "drop", "window": "2d"}
    keys |= {"events": {"orders": {"id": "id", "time": "at"}}, "end": "2026-01-20"}
    spec = planning_spec({"y": metric}, {"id": "id", "time": "at"}, **keys)
    row = liftsift.power(spec, data={"units": units, "orders": orders}, units_per_day=1000).estimators.iloc[0]
    assert row.days_needed == approx(row.units_needed / 100 + 2, abs=1)


def test_strata_do_not_carry_a_past_ramp_into_the_plan():
    rng, number = np.random.default_rng(0), np.arange(20_000)
    table = pd.DataFrame({"id": number, "site": rng.choice([*"uvw"], 20_000), "y": rng.normal(10, 5, 20_000)})
    table["at"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(number * 86.4, "s")
    table["arm"] = np.where(rng.random(20_000) < np.where(number < 8000, 0.1, 0.5), "b", "a")
    units, keys = {"id": "id", "variant": "arm", "time": "at"}, {"control": "a", "allocation": {"a": 1, "b": 1}}
    plain, stratified = (planned(table, units=units | extra, **keys) for extra in ({}, {"strata": ["site"]}))
    assert stratified.units_needed == approx(plain.units_needed, rel=0.01)


def test_a_median_with_strata_is_planned_before_there_are_variants():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": rng.choice([*"uvw"], 20_000), "y": rng.normal(10, 5, 20_000)})
    spec = planning_spec({"y": {"column": "y", "quantile": 0.5}}, {"strata": ["site"]})
    row = liftsift.power(spec, data={"units": table}).estimators.iloc[0]
    assert row.detectable_lift == approx(2.8 * np.sqrt(np.pi / 2 * 4 / 20_000) * 5 / 10, rel=0.1)
