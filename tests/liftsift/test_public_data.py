"""`liftsift run` on real experiments, against their published values and against statsmodels."""

import json

import pandas as pd
import pytest
import statsmodels.formula.api as smf
import yaml
from pytest import approx

import liftsift
from support import ROOT, check, command, effect, verdicts


@pytest.fixture
def run(public_data, here):
    """Run one of the example specs, with the data beside it."""

    def run(name):
        (here / "data").symlink_to(public_data)
        (here / name).write_bytes((ROOT / "examples" / name).read_bytes())
        result = command(f"run {name} --direct --json")
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run


def assert_matches_lin(row, fitted, term):
    """Assert that a CUPED row agrees with statsmodels' fit of Lin's regression with interactions."""
    assert row["estimator"] == "adjusted"
    assert row["effect"] == approx(fitted.params[term], rel=1e-8)
    assert row["se"] == approx(fitted.bse[term], rel=0.01)


@pytest.mark.slow
def test_hillstrom(run, public_data):
    document = run("hillstrom.yaml")
    published = {
        "Mens E-Mail": {
            "visit": (0.076590, 0.003386),
            "conversion": (0.006805, 0.000921),
            "spend": (0.769827, 0.145247),
        },
        "Womens E-Mail": {
            "visit": (0.045233, 0.003234),
            "conversion": (0.003111, 0.000823),
            "spend": (0.424412, 0.130333),
        },
    }
    table = pd.read_csv(public_data / "hillstrom.csv")
    arm = "C(segment, Treatment('No E-Mail'))"
    for metric in ("visit", "conversion", "spend"):
        fitted = smf.ols(f"{metric} ~ {arm} * (center(recency) + center(history))", table).fit(cov_type="HC2")
        for variant, values in published.items():
            row = effect(document, metric, variant, "plain")
            assert (row["effect"], row["se"]) == approx(values[metric], abs=5e-7)
            assert_matches_lin(effect(document, metric, variant), fitted, f"{arm}[T.{variant}]")
    assert verdicts(document) == {"Mens E-Mail": "ship", "Womens E-Mail": "ship"}
    assert [decision["rank"] for decision in document["decisions"]] == ["best", "beaten"]
    subgroups, factors, tree = (
        pd.DataFrame(document[key]).query("metric == 'visit' and variant == 'Womens E-Mail'")
        for key in ("subgroups", "factors", "tree")
    )
    womens = subgroups.query("segment == 'womens' and heterogeneous").set_index("level")
    assert womens.effect.to_dict() == approx({"1": 0.073, "0": 0.011}, abs=0.001)
    assert factors.factor[factors.selected].tolist() == ["womens"]
    assert tree.factor.iloc[0] == "womens"
    assert {result["status"] for result in document["checks"]} == {"pass"}


def test_cookie_cats(run):
    document = run("cookie_cats.yaml")
    row = effect(document, "day_7")
    assert (row["mean_control"], row["mean_treatment"], row["p_value"]) == approx((0.1902, 0.1820, 0.0016), abs=5e-5)
    assert "p = 0.0086" in check(document, "sample_ratio")["message"]
    assert "49,854" in check(document, "outliers")["message"]
    assert verdicts(document) == {"gate_40": "do_not_ship"}


@pytest.mark.slow
def test_social_pressure(run, public_data):
    document = run("social_pressure.yaml")
    arm = "C(messages, Treatment('Control'))"
    table = pd.read_parquet(public_data / "social_pressure.parquet")
    fitted = smf.ols(f"primary2006 ~ {arm} * center(primary2004)", table).fit(cov_type="HC1")
    for variant, mean in {"Civic Duty": 0.314538, "Hawthorne": 0.322375, "Neighbors": 0.377948}.items():
        row = effect(document, "voted", variant, "plain")
        assert (row["mean_control"], row["mean_treatment"]) == approx((0.296638, mean), abs=5e-7)
        assert_matches_lin(effect(document, "voted", variant), fitted, f"{arm}[T.{variant}]")
    assert check(document, "sample_ratio")["status"] == "pass"


def test_brazilian_schools(run, public_data):
    document = run("brazil_schools.yaml")
    row = effect(document, "test_score", estimator="plain")
    assert (row["effect"], row["se"]) == approx((4.330, 0.580), abs=5e-4)

    table = pd.read_csv(public_data / "brazil_schools.csv").rename(columns=lambda name: name.replace(".", "_"))
    covariates = [name.replace(".", "_") for name in document["spec"]["metrics"]["test_score"]["covariates"]]
    missing = table[covariates].isna().add_suffix("_missing").astype(float)
    assert missing.any(axis=None)
    filled = table.fillna(table[covariates].mean()).join(missing)
    terms = " + ".join(f"center({name})" for name in [*covariates, *missing])
    model = smf.ols(f"outcome_test_score ~ treatment * ({terms})", filled)
    assert_matches_lin(
        effect(document, "test_score"), model.fit(cov_type="cluster", cov_kwds={"groups": table.school}), "treatment"
    )


@pytest.mark.slow
def test_a_table_whose_clusters_are_ignored_gets_a_warning(public_data, here):
    line = "run --direct --json --variant treatment --control 0 --metric outcome.test.score"
    naive = json.loads(command(line, public_data / "brazil_schools.csv").stdout)
    assert effect(naive, "outcome.test.score")["se"] == approx(0.222, abs=5e-4)
    assert '"school"' in naive["description"]
    clustered = json.loads(command(line, public_data / "brazil_schools.csv", "--cluster", "school").stdout)
    assert effect(clustered, "outcome.test.score")["se"] == approx(0.580, abs=5e-4)
    assert clustered["description"] is None


@pytest.mark.slow
def test_homepage_log(run):
    row = effect(run("homepage.yaml"), "clicked")
    assert (row["n_control"], row["n_treatment"]) == (3332, 2996)
    assert (row["mean_control"], row["mean_treatment"]) == approx((932 / 3332, 928 / 2996))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "units", "control"),
    [
        ("hillstrom.csv", {"variant": "segment"}, "No E-Mail"),
        ("cookie_cats.csv", {"variant": "version", "id": "userid"}, "gate_30"),
        ("social_pressure.parquet", {"variant": "messages"}, "Control"),
        ("brazil_schools.csv", {"variant": "treatment", "cluster": "school"}, "0"),
        ("homepage_actions.csv", {"variant": "group", "id": "id", "time": "date"}, "control"),
    ],
)
def test_init_drafts_a_spec_that_runs(name, units, control, public_data, here):
    assert command("init --out specs/draft.yaml", public_data / name).exit_code == 0
    result = command("run specs/draft.yaml --direct --json")
    assert result.exit_code == 0, result.stderr
    spec = json.loads(result.stdout)["spec"]
    assert (spec["units"], spec["control"]) == ({"path": str(public_data / name), **units}, control)


def test_udacitys_daily_totals(run):
    document = run("udacity.yaml")
    enrolled, paid = effect(document, "enrolled"), effect(document, "paid")
    assert (enrolled["n_control"], enrolled["n_treatment"]) == (17293, 17260)
    assert (enrolled["effect"], paid["effect"], enrolled["p_value"]) == approx((-0.020555, -0.004874, 3e-6), abs=5e-7)


@pytest.mark.slow
def test_optimizelys_export(run):
    row = effect(run("optimizely.yaml"), "bought", "18817551468", "plain")
    assert (row["mean_control"], row["mean_treatment"]) == approx((163 / 3304, 223 / 3329))


@pytest.mark.slow
def test_the_ga4_sample_has_its_published_revenue(public_data, here):
    (here / "data").symlink_to(public_data)
    spec = yaml.safe_load((ROOT / "examples" / "ga4.yaml").read_text())
    assert len(liftsift.aa(spec, splits=20).estimators) == 2
    halves = {"columns": {"half": "right(user_pseudo_id, 1) < '5'"}, "variant": "half"}
    row = effect(liftsift.analyze(spec | {"units": spec["units"] | halves, "control": "false"}).to_dict(), "revenue")
    assert row["n_control"] * row["mean_control"] + row["n_treatment"] * row["mean_treatment"] == approx(41534.96)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("udacity/*.csv", ["totals:", "variant: _file", "units: Pageviews", "control: control_data"]),
        ("optimizely", ["preset: optimizely", "experiment: 18786493712", "type=events", '"add_to_cart" (2,264)']),
        ("ga4_events.parquet", ["preset: ga4", "No experiment was found", "column: event_params.value"]),
        ("snowplow_events.csv", ["preset: snowplow", "No experiment was found", '"page_view" (']),
    ],
)
def test_init_knows_real_exports_and_totals(name, expected, public_data, here):
    result = command("init", public_data / name)
    assert [text for text in expected if text not in result.stdout] == []
    assert "cannot be run" not in result.stderr
