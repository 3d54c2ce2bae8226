"""Every feature on both engines. Each must show itself, and on Spark its results must be DuckDB's to nine digits."""

import json

import numpy as np
import pandas as pd
import pytest

import liftsift
from boundary_logs import METRICS, generate, spec_for
from clean_experiment import DAY, MINUTES, SECOND, START, is_withheld, trial, warnings
from expectation_cases import CASES, TABLE, answers, named
from exports import assert_revenue, export, export_spec, shop, shop_spec
from funnel_shop import AMOUNT, store, store_spec
from liftsift.tasks.ingest.units import unit_blocks
from shoppers import shoppers, shoppers_spec
from spark_cluster import ON_CLUSTER, in_parts
from support import check, differences, effect, table_spec

pytestmark = pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas")

ZONE = "America/New_York", "2026-03-05"


@pytest.fixture(params=["duckdb", pytest.param("spark", marks=pytest.mark.services)])
def run(request, tmp_path, monkeypatch):
    """Call it with a spec and its tables, for the document of `analyze`, `aa` or `power`."""
    monkeypatch.setattr(unit_blocks, "MAX_UNITS", 256)

    def on_the_engine(spec, data, command=liftsift.analyze, **options):
        sources = spec | spec.get("events", {}) | spec.get("attributes", {})
        for name, rows in data.items():
            sources[name]["path"] = in_parts(rows, tmp_path / name)
        expected = command(spec, **options).to_dict()
        if request.param == "duckdb":
            return expected
        request.getfixturevalue("spark")
        found = command(spec | ON_CLUSTER, **options).to_dict()
        found["checks"] = [each for each in found["checks"] if each["name"] != "samples"]
        assert not differences(expected, found)
        return found

    return on_the_engine


@pytest.mark.slow
def test_every_kind_of_event_metric(run):
    exposures, events, _ = generate(*ZONE, units=400)
    ratios = {"value": {"ratio": ["revenue", "orders"]}, "limited": {"ratio": ["revenue", "orders"], "cap": "p90"}}
    spec = spec_for(*ZONE, METRICS | ratios, pre_period="1d")
    document = run(spec, {"units": exposures, "log": pd.concat([events, events[:300]])})
    assert {row["metric"] for row in document["trend"] if row["ci_low"]} == spec["metrics"].keys()
    assert check(document, "multiple_variants")["count"]
    assert check(document, "duplicate_events")["count"]


@pytest.mark.slow
def test_every_estimator_with_subgroups_and_factors(run):
    data = shoppers(3000, days_before=70)
    data["units"]["age"] = np.random.default_rng(1).integers(18, 70, 3000)
    metrics = {
        "chosen": {"covariates": ["plan"], "stratify": ["plan"]},
        "shrunk": {"variance_model": "shrunk", "strata": 3, "scale": "absolute"},
        "learned": {"variance_model": "learned", "weights": "unit"},
    }
    document = run(shoppers_spec(metrics, segments=["plan", "age"], factors=["plan", "age"]), data)
    tested = {row["estimator"] for row in document["effects"] if row["se"]}
    assert tested == {"plain", "stratified", "adjusted", "weighted"}
    assert {row["method"] for row in document["posteriors"]} == {"bootstrap"}


@pytest.mark.slow
def test_safeguards_and_warnings(run):
    data = shoppers(3000)
    units = data["units"].assign(arm=lambda t: np.where(t.id % 10, "b", "a"), x=lambda t: t.id % 7 + 900.0 * (t.id < 4))
    data["units"] = units.assign(z=(units.id % 5).mask(units.id % 20 == 0), crashed=1 * (units.id % 500 == 1))
    spec = shoppers_spec({"sum": {"estimator": "adjusted"}, "mean": {"aggregate": "mean", "estimator": "plain"}})
    spec["metrics"] |= {
        "z": {"column": "z", "covariates": ["x"]},
        "crashed": {"column": "crashed", "role": "guardrail"},
    }
    document = run(spec, data)
    assert {row["test"] for row in document["effects"]} >= {"saddlepoint", "exact"}
    assert check(document, "selection")["status"] == "warn"
    assert '"x"' in check(document, "extreme_covariates")["message"]


@pytest.mark.slow
def test_a_log_of_clustered_units_with_buckets_and_expectations(run):
    data, rule = shoppers(2000), {"type": "expect_column_min_to_be_between", "source": "log", "column": "amount"}
    shops = np.minimum(data["units"].id * 7 % 400, 320)
    data["units"] = data["units"].assign(shop=shops, arm=np.where(shops % 2, "b", "a"))
    spec = shoppers_spec({"y": {}, "largest": {"aggregate": "max", "missing": "zero", "estimator": "plain"}})
    spec |= {"fdr": {"correlation": "buckets"}, "expectations": [rule | {"min_value": 0}]}
    spec["units"]["cluster"] = "shop"
    document = run(spec, data)
    assert len([row for row in document["trend"] if row["ci_low"]]) == 28
    assert check(document, rule["type"])["count"] == len(data["log"])


def spoilt():
    """A ramp with staff, a flag that answers early, lost days, repeats, placeholders and strays."""
    clean = trial(2000, lambda day: (4, 1) if day < 4 else (1, 1), before=7)
    number, treated = clean.plays.index, clean.group == "b"
    plays = clean.plays.assign(
        ticket=[f"t{each}" for each in number],
        minutes=clean.plays.minutes.mask(number % 50 == 0, -999),
        played=clean.plays.played.mask(number % 3000 == 0, pd.Timestamp(0)),
    )[treated | ~clean.day.between(12, 15)]
    again = plays[plays.index % 5 == 0].assign(played=lambda rows: rows.played + SECOND)
    units = clean.units.assign(staff=False, plan=np.resize(["free", "free", "paid"], 2000))
    asked = units[::3].assign(group="off", joined=lambda rows: rows.joined - 30 * SECOND)
    flagged = units[::40].assign(staff=True, joined=lambda rows: rows.joined + DAY)
    nobody = units[:30].assign(listener="undefined")
    return clean.but(units=pd.concat([units, asked, flagged, nobody]), plays=pd.concat([plays, again]))


def test_faults_that_are_found(run):
    found = spoilt()
    document = run(found.spec(), {"units": found.units, "plays": found.plays})
    assert warnings(document) >= {"allocation_change", "tracking", "duplicate_events", "placeholders", "missing_ids"}
    assert {row["date"] for row in document["daily"] if row["flagged"]} >= {"2026-05-17", "2026-05-18"}


@pytest.mark.slow
def test_data_problems_and_their_spec_fixes(run):
    mended = spoilt().but(source={"without": "staff"}, log={"unique": "ticket", "null_values": {"minutes": [-999]}})
    phases = [{"start": (START + 4 * DAY).date(), "allocation": {"a": 1, "b": 1}}]
    spec = mended.spec({"y": MINUTES | {"delay": "-10s"}}, allocation={"a": 4, "b": 1}, phases=phases, pre_period="7d")
    spec |= {"entry_end": "2026-05-12", "exclude": [{"start": "2026-05-16", "end": "2026-05-19"}], "segments": ["plan"]}
    document = run(spec, {"units": mended.units, "plays": mended.plays})
    assert warnings(document) == {"missing_ids", "missing_values", "time_range", "unknown_variants"}
    assert document["phases"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("is_mended", [False, True])
def test_versions_strata_slices_and_other_experiments(run, is_mended):
    (units, log), rng = shop(3000), np.random.default_rng(0)
    units["platform"] = np.where(rng.random(3000) < np.where(units.arm == "b", 0.7, 0.3), "app", "web")
    is_new = log.id.isin(units.id[units.arm == "b"]) & (rng.random(len(log)) < 0.05)
    log = log.assign(order_id=log.index, updated_at=log["at"], method=np.where(is_new, "wallet", "card"))
    log = pd.concat([log, log[::5].assign(amount=1.0, updated_at=lambda rows: rows["at"] + DAY)])
    units = pd.concat(
        [units.assign(experiment="mine"), units.assign(experiment="other", arm=rng.permutation(units.arm))]
    )
    source, versions = (
        ({"strata": "platform"}, {"unique": "order_id", "updated_at": "updated_at"}) if is_mended else ({}, {})
    )
    document = run(shop_spec(None, source | {"where": "experiment = 'mine'"}, versions), {"units": units, "log": log})
    assert warnings(document) == {"event_slices"} | (set() if is_mended else {"confounding", "duplicate_events"})


def test_sessions_and_currencies_in_a_table(run):
    rng = np.random.default_rng(0)
    who = np.repeat(np.arange(300), 8)
    won = (who % 2 == 1) & (rng.random(2400) < 0.1)
    table = pd.DataFrame({"ref": [f"v{each}" for each in who], "arm": np.where(who % 2, "b", "a")})
    table = table.assign(currency=np.where(won, "KRW", "USD"), y=rng.gamma(4, 5, 2400) * np.where(won, 1400, 1))
    spec = {"units": {"variant": "arm"}, "control": "a", "metrics": {"y": {"column": "y"}}}
    document = run(spec, {"units": table})
    assert warnings(document) >= {"repeated_units", "mixed_currencies"}
    assert is_withheld(document, "mixed_currencies")


@pytest.mark.slow
def test_quantiles_funnels_splits_and_the_bootstrap(run):
    units, log = store(800)
    metrics = {
        "p90": AMOUNT | {"aggregate": "quantile", "quantile": 0.9},
        "median": AMOUNT | {"quantile": 0.5},
        "funnel": {"funnel": [{"events": "log", "where": f"kind = '{kind}'"} for kind in ("view", "cart", "pay")]},
        "last": AMOUNT | {"aggregate": "last", "missing": "drop", "floor": "p10"},
        "large": AMOUNT | {"aggregate": "min", "missing": "zero", "at_least": 9},
        "split": AMOUNT | {"by": "kind", "bootstrap": 200},
    }
    document = run(store_spec(None, metrics=metrics, pre_period="1d"), {"units": units, "log": log})
    assert {row["metric"] for row in document["effects"] if row["se"]} == metrics.keys()
    assert (len(document["funnel_steps"]), len(document["splits"]), len(document["days_since_exposure"])) == (3, 3, 13)


def test_activation(run):
    units, log = store(800)
    spec = store_spec(AMOUNT, activation={"events": "log", "where": "kind = 'view'"})
    document = run(spec, {"units": units, "log": log})
    assert 0 < document["overall"][0]["effect"] / effect(document)["effect"] < 1


def test_a_nested_export(run):
    units, log = shop()
    rows = pd.DataFrame(export("ga4", units, log))
    assert_revenue(run(export_spec("ga4", ""), {"units": rows, "log": rows}), units, log)


def test_json_new_columns_attributes_and_identities(run):
    units, log = shop()
    carts = [json.dumps({"cart": {"cents": round(100 * each)}}) for each in log.amount]
    data = {
        "units": units.drop(columns="arm"),
        "arms": pd.concat([units.assign(seen=units.seen - DAY), units.assign(arm="later", seen=units.seen + DAY)]),
        "identities": pd.DataFrame({"id": units.id, "login": "m" + units.id}),
        "log": pd.DataFrame({"id": "m" + log.id, "at": log["at"], "details": carts}),
    }
    joined = {"attributes": {"arms": {"id": "id", "time": "seen"}}, "identities": {"id": "id", "alias": "login"}}
    spec = shop_spec(log={"columns": {"amount": "details.cart.cents / 100"}}, **joined)
    assert_revenue(run(spec, data), units, log)


def test_expectations_in_batches_and_in_sql(run):
    kinds = ("values_to_match_regex", "values_to_be_unique", "mean_to_be_between", "pair_values_to_be_equal")
    cases = [next(case for case in CASES if case["type"] == f"expect_column_{kind}") for kind in kinds]
    spec = table_spec(expectations=named(cases))
    document = run(spec, {"units": TABLE})
    assert [check(document, f"case{n}")["status"] == "pass" for n in range(4)] == [
        a.success for a in answers(TABLE, cases)
    ]


def test_a_forest(run):
    data = shoppers(2000, lift=lambda rate: 1.0 * (rate > 0.2))
    spec = shoppers_spec({"y": {"estimator": "plain", "forest": {"trees": 10, "max_units": 1500}}}, factors=["plan"])
    assert run(spec, data)["forests"][0]["units"] == 1500


def test_random_splits(run):
    assert len(run(shoppers_spec(), shoppers(1500), liftsift.aa, splits=30)["estimators"]) == 3


def test_power_for_a_total_that_grows(run):
    spec = shoppers_spec({"y": {"estimator": "plain"}}, pre_period=None, end="2026-03-04")
    assert run(spec, shoppers(1500), liftsift.power, lift=0.3, units_per_day=100)["estimators"][0]["days_needed"] > 4


@pytest.mark.slow
def test_online_retail_with_caps_weights_and_segments(run, public_data):
    rows = pd.read_parquet(public_data / "online_retail.parquet").dropna(subset="CustomerID")
    log = pd.DataFrame({"id": rows.CustomerID, "at": rows.InvoiceDate, "amount": rows.Quantity * rows.UnitPrice})
    units = rows.groupby("CustomerID").Country.min().rename_axis("id").reset_index(name="country")
    units["arm"] = np.random.default_rng(0).choice(["a", "b"], len(units))
    metrics = {"y": {"cap": "p99"}, "lines": {"aggregate": "count", "column": None, "estimator": None}}
    spec = shoppers_spec(metrics, start="2011-09-09", end="2011-12-08", pre_period="182d", segments=["country"])
    spec["metrics"]["per_line"] = {"ratio": ["y", "lines"]}
    document = run(spec, {"units": units, "log": log})

    pennies = (log.amount * 1000).round()[log["at"].between("2011-09-09", "2011-12-09")].groupby(log.id).sum()
    totals = (pennies / 1000).clip(upper=pennies[pennies != 0].quantile(0.99) / 1000).reindex(units.id).fillna(0)
    assert (pennies == 0).any()
    assert effect(document, estimator="plain")["mean_control"] == pytest.approx(
        totals[units.arm.to_numpy() == "a"].mean()
    )
    assert effect(document)["estimator"] == "weighted"
    assert {row["metric"] for row in document["subgroups"]} >= {"y", "lines"}
