"""Interactions between experiments, against cells that pandas computes from the raw logs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats

import liftsift
from liftsift.flows.runtime.embedded_server import embedded_server
from programme import SHARED, START, latest, own_spec, status, succeed, write_programme
from support import command, table_spec, write_spec


def brute_force(first, second, log, until=pd.Timestamp.max):
    """Each unit in both experiments, with its revenue from its later exposure on."""
    both = first.merge(second, on="id", suffixes=("", "_other")).set_index("id")
    both["since"] = both[["at", "at_other"]].max(axis=1)
    both = both[both.since < until]
    counted = log[(log["at"] >= log.id.map(both.since)) & (log["at"] < until)]
    return both.assign(y=counted.groupby("id").amount.sum()).fillna({"y": 0})


def test_every_pair_of_treatments_has_the_cells_and_the_error_of_a_brute_force_version(here):
    tests, log = write_programme(lambda on: 0.6 * (on["x"] & on["y"]), "xyz", arms="abc", size=4500)
    own_spec("z", end="2026-03-09", units={"where": "id < 3000"})
    tests["z"] = tests["z"].query("id < 3000")
    found = liftsift.interactions("specs")
    assert len(found) == 3 * 4
    for row in found.itertuples():
        until = START + pd.Timedelta(days=9 if row.other == "z" else 14)
        both = brute_force(tests[row.experiment], tests[row.other], log, until)
        keys = [(own, other) for other in ("a", row.other_variant) for own in ("a", row.variant)]
        cells = both.groupby(["arm", "arm_other"]).y.agg(["mean", "sem", "size"]).loc[keys]
        assert [row.n_neither, row.n_variant, row.n_other, row.n_both] == cells["size"].tolist()
        assert [row.mean_neither, row.mean_variant, row.mean_other, row.mean_both] == approx(cells["mean"].tolist())
        assert row.effect == approx(cells["mean"] @ np.array([1, -1, -1, 1]))
        assert row.se == approx(np.hypot.reduce(cells["sem"]), rel=0.003)
        assert row.p_value == approx(2 * stats.norm.sf(abs(row.effect / row.se)), abs=0.02)
        table = pd.crosstab(both.arm, both.arm_other)
        assert row.independence_p_value == approx(stats.chi2_contingency(table).pvalue)
    assert found.q_value.tolist() == approx(stats.false_discovery_control(found.p_value))
    strongest = found.loc[found.p_value.idxmin()]
    assert strongest[["experiment", "other", "variant", "other_variant", "significant"]].tolist() == [*"xybb", True]


def test_both_reports_show_the_cells_and_lifts_that_multiply_are_told_apart(here):
    write_programme(lambda on: 1.8 ** (1 * on["x"] + on["y"]) - 1)
    assert succeed("run specs --direct").count("Interacts with") == 2
    assert latest("x").checks.equals(liftsift.analyze("specs/x.yaml").checks)
    assert "interacts with" in str(latest("x"))
    (x,), (y,) = (latest(name).interactions.to_dict("records") for name in "xy")
    assert (x["other"], x["mean_variant"], x["effect"]) == ("y", y["mean_other"], y["effect"])
    assert all("may simply multiply" in latest(name).to_html() for name in "xy")
    assert "decide on the two together" in status()["x"]["attention"][0]
    assert "1 of 1 comparison" in succeed("interactions specs")

    # A run of one spec keeps them, unless it is as of an earlier time.
    succeed("run specs/x.yaml --direct")
    assert len(latest("x").interactions) == 1
    succeed("run specs/x.yaml --direct --as-of 2026-03-03")
    assert latest("x").interactions.empty
    Path("specs/y.yaml").unlink()
    succeed("run specs --direct")
    assert latest("x").interactions.empty


def test_each_experiments_primary_metrics_are_tested_but_no_holdout_or_disjoint_experiment(here):
    write_programme(names=("x", "y", "apart", "held"))
    for name, keys in {
        "x": {"units": {"where": "id < 2000"}},
        "y": {"units": {"where": "id < 2000"}, "metrics": {"orders": {"role": "primary"}}},
        "apart": {"units": {"where": "id >= 2000"}},
        "held": {"holdout": True},
    }.items():
        own_spec(name, **keys)
    found = json.loads(succeed("interactions specs --json"))
    assert [(row["experiment"], row["other"], row["metric"], row["units"]) for row in found] == [
        ("x", "y", "orders", 2000),
        ("x", "y", "revenue", 2000),
    ]


def test_an_experiment_that_cannot_be_read_spares_the_other_pairs(here):
    write_programme(names="xyz")
    own_spec("z", units={"path": "missing.parquet"})
    assert command("run specs --direct").exit_code == 2
    assert latest("x").interactions.other.tolist() == ["y"]
    with pytest.raises(liftsift.InputError, match=r"z: .*missing\.parquet"):
        liftsift.interactions("specs")


def test_experiments_with_the_same_buckets_get_a_reason_and_no_test(here):
    tests, _ = write_programme()
    pd.concat([tests["x"], tests["x"].assign(test="y")]).to_parquet("exposures.parquet")
    (row,) = liftsift.interactions("specs").itertuples()
    assert (row.n_variant, row.significant, "too few" in row.reason) == (0, False, True)
    assert row.independence_p_value < 1e-9


def test_ids_match_between_numbers_and_text(here):
    tests, log = write_programme()
    tests["y"].astype({"id": str}).to_parquet("text.parquet")
    write_spec(
        here / "specs/y.yaml",
        SHARED | {"include": "../shared.yaml", "units": {"path": "../text.parquet"}, "events": {}},
    )
    assert liftsift.interactions("specs").units.tolist() == [len(brute_force(tests["x"], tests["y"], log))]


@pytest.mark.slow
def test_a_sweep_finds_them_unless_told_not_to(here):
    write_programme(lambda on: 0.6 * (on["x"] & on["y"]))
    code = "from liftsift.flows.sweep import sweep_flow\n"
    code += "sweep_flow('specs', 'with'), sweep_flow('specs', 'without', interactions=False)"
    with embedded_server() as server:
        subprocess.run(
            [sys.executable, "-c", code], env=os.environ | {"PREFECT_API_URL": server.wait_for_url()}, check=True
        )
    for out, expected in (("with", [True]), ("without", [])):
        found = [liftsift.read_readout(run).interactions.significant.tolist() for run in here.glob(f"{out}/[xy]/2*")]
        assert found == [expected] * 2


def test_a_filtered_metric_counts_only_its_own_events(here):
    tests, log = write_programme(lambda on: 0, "xy", size=1500)
    for name in "xy":
        own_spec(name, metrics={"revenue": {"where": "amount > 10"}})
    (row,) = liftsift.interactions("specs").itertuples()
    both = brute_force(tests["x"], tests["y"], log.query("amount > 10"), START + pd.Timedelta(days=14))
    assert 0 < (log.amount > 10).mean() < 1
    assert row.effect == approx(both.groupby(["arm", "arm_other"]).y.mean() @ np.array([1, -1, -1, 1]))


def test_ids_that_one_experiment_pads_with_zeros_match(here):
    tests, log = write_programme()
    tests["y"].assign(id=tests["y"].id.map("{:04}".format)).to_parquet("padded.parquet")
    own_spec("y", units={"path": "../padded.parquet"})
    (row,) = liftsift.interactions("specs").itertuples()
    both = brute_force(tests["x"], tests["y"], log, START + pd.Timedelta(days=14))
    assert row.units == 3000
    assert row.effect == approx(both.groupby(["arm", "arm_other"]).y.mean() @ np.array([1, -1, -1, 1]))


@pytest.mark.parametrize("design", ["phases", "strata"])
def test_an_effect_that_differs_between_the_other_experiments_phases_or_strata_is_no_interaction(design, here):
    tests, log = write_programme(size=6000)
    x, y, rng = tests["x"], tests["y"], np.random.default_rng(1)
    is_early = y["at"] < START + pd.Timedelta(days=2)
    y = y.assign(arm=np.where(rng.random(len(y)) < np.where(is_early, 0.2, 0.5), "b", "a"), plan=is_early)
    log["amount"] += 20 * ((x.arm == "b") & is_early).to_numpy()[log.id]
    log.to_parquet("log.parquet")
    pd.concat([x.assign(plan=False), y]).to_parquet("exposures.parquet")
    splits = [("2026-03-01", {"a": 4, "b": 1}), ("2026-03-03", {"a": 1, "b": 1})]
    keys = {
        "phases": {"phases": [{"start": start, "allocation": split} for start, split in splits]},
        "strata": {"units": {"strata": ["plan"]}},
    }[design]
    own_spec("y", metrics={"revenue": {"role": "secondary"}, "orders": {"role": "primary"}}, **keys)
    (row,) = liftsift.interactions("specs").query("metric == 'revenue'").itertuples()
    both = brute_force(x, y, log, START + pd.Timedelta(days=14))
    assert both.groupby(["arm", "arm_other"]).y.mean() @ np.array([1, -1, -1, 1]) < -5 * row.se
    assert (row.defined_by, row.significant) == ("x", False)

    # Each of the other's variants is weighted to the mix of all units.
    sizes = both.groupby("plan").y.transform("size")
    weights = sizes / both.groupby(["plan", "arm_other"]).y.transform("size")
    fit = smf.wls("y ~ arm * arm_other", both, weights=weights).fit(cov_type="HC1")
    assert row.effect == approx(fit.params.iloc[-1])
    assert row.se == approx(fit.bse.iloc[-1], rel=0.003)


@pytest.mark.parametrize(
    "keys", [{"metrics": {"revenue": {"where": "amount > 20"}}}, {"exclude": [{"start": "2026-03-08"}]}]
)
def test_a_name_with_two_definitions_is_tested_under_each(keys, here):
    tests, log = write_programme()
    own_spec("y", **keys)
    narrower = log[log.amount > 20] if "metrics" in keys else log[log["at"].dt.day != 8]
    found = liftsift.interactions("specs")
    assert found.defined_by.tolist() == ["x", "y"]
    for effect, rows in zip(found.effect, (log, narrower), strict=True):
        both = brute_force(tests["x"], tests["y"], rows, START + pd.Timedelta(days=14))
        assert effect == approx(both.groupby(["arm", "arm_other"]).y.mean() @ np.array([1, -1, -1, 1]))
    assert "as y defines it" in " ".join(succeed("interactions specs").split())
    succeed("run specs --direct")
    assert "revenue, as y defines it" in latest("x").to_html()


@pytest.mark.parametrize(("keys", "reason"), [({"allocation": {"a": 1, "b": 1}}, "SRM"), ({}, "not randomised")])
def test_an_experiment_that_lost_units_is_not_said_to_interact(keys, reason, here):
    tests, log = write_programme()
    x, y = tests["x"], tests["y"]
    is_lost = (x.arm == "b") & (y.arm == "b") & (x.id.map(log.groupby("id").amount.sum()) < 160)
    pd.concat([x, y[~is_lost]]).to_parquet("exposures.parquet")
    own_spec("y", **keys)
    (row,) = liftsift.interactions("specs").itertuples()
    assert (row.significant, reason in row.reason) == (False, True)


@pytest.mark.parametrize("same_values", [False, True])
def test_a_column_of_one_name_in_two_tables_is_one_metric_only_if_its_values_agree(here, same_values):
    rng, tables = np.random.default_rng(0), {}
    (folder := Path("specs")).mkdir()
    for name, values in zip("xy", rng.normal(size=(2, 2000))[[0, 0] if same_values else [0, 1]], strict=True):
        tables[name] = pd.DataFrame({"id": range(2000), "arm": rng.choice([*"ab"], 2000), "y": values})
        tables[name].to_parquet(folder / f"{name}.parquet")
        write_spec(folder / f"{name}.yaml", table_spec(units={"path": f"{name}.parquet", "id": "id"}))
    found, in_both = liftsift.interactions(folder), (tables["x"].arm == "b") & (tables["y"].arm == "b")
    assert found.defined_by.tolist() == (["x"] if same_values else ["x", "y"])
    assert found.mean_both.tolist() == approx([tables[name].y[in_both].mean() for name in found.defined_by])


def test_the_other_experiments_time_zone_does_not_move_the_days_of_a_dated_log(here):
    tests, log = write_programme()
    exposures = pd.concat(tests.values())
    exposures.assign(at=exposures["at"].dt.tz_localize("UTC")).to_parquet("exposures.parquet")
    log.assign(at=log["at"].dt.date).to_parquet("log.parquet")
    own_spec("y", timezone="Asia/Tokyo", end="2026-03-20")
    (row,) = liftsift.interactions("specs").query("defined_by == 'x'").itertuples()
    x, y, dated = (rows.assign(at=rows["at"].dt.normalize()) for rows in (tests["x"], tests["y"], log))
    assert row.mean_both == approx(brute_force(x, y, dated).query("arm == arm_other == 'b'").y.mean())
