import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from heterogeneous_units import people
from liftsift import InputError
from support import analyze_table, check


def subgroups(table, segments, metrics=None, units=None, **keys):
    return pd.DataFrame(analyze_table(table, metrics, units, segments=segments, **keys)["subgroups"]).set_index("level")


def test_effects_are_welchs_and_deviations_have_the_bootstraps_error():
    table = people(effect=lambda t: 1.0 * (t.country == "DE"))
    rows = subgroups(table, ["country", "member"])
    y, treated, inside = table.y.to_numpy(), (table.arm == "b").to_numpy(), (table.country == "DE").to_numpy()

    def contrast(weights):
        means = [np.average(y[rows], weights=weights[rows]) for a in (treated, ~treated) for rows in (a & inside, a)]
        return means[0] - means[2] - (means[1] - means[3])

    welch, germany = stats.ttest_ind(y[inside & treated], y[inside & ~treated], equal_var=False), rows.loc["DE"]
    assert (germany.ci_low, germany.ci_high) == pytest.approx(welch.confidence_interval())
    assert germany.deviation == pytest.approx(contrast(np.ones(len(y))))
    draws = [contrast(each) for each in np.random.default_rng(0).exponential(size=(1500, len(y)))]
    assert germany.deviation_se == pytest.approx(np.std(draws), rel=0.06)
    assert rows.q_value.tolist() == pytest.approx(stats.false_discovery_control(rows.p_value))
    assert rows.heterogeneous[["DE", "0", "1"]].tolist() == [True, False, False]


def test_a_subgroup_is_adjusted_where_its_metric_is():
    table = people()
    row = subgroups(table, ["member"], {"y": {"column": "y", "covariates": ["before"]}}).loc["0"]
    model = smf.ols("y ~ arm + before", table[table.member == 0]).fit(cov_type="HC1")
    assert row.effect == pytest.approx(model.params["arm[T.b]"])
    assert row.se == pytest.approx(model.bse["arm[T.b]"], rel=0.01)


def test_clusters_and_ratios_have_their_own_errors():
    table = people(2000).assign(visits=lambda t: 1 + t.age % 3)
    metrics = {"y": {"column": "y"}, "visits": {"column": "visits"}, "rate": {"ratio": ["y", "visits"]}}
    once = subgroups(table, ["country"], metrics)
    thrice = subgroups(pd.concat([table] * 3), ["country"], metrics, {"cluster": "id"})
    assert thrice.deviation_se.tolist() == pytest.approx(once.deviation_se.tolist())
    totals = table[table.country == "NA"].groupby("arm")[["y", "visits"]].sum()
    assert once.query("metric == 'rate'").effect["NA"] == pytest.approx((totals.y / totals.visits).diff()["b"])


def test_the_printed_form_is_the_papers_regression():
    table = people()
    share, gap = (table.arm == "b").mean(), table.groupby("arm").y.mean().diff()["b"]
    target = table.y * ((table.arm == "b") - share) / (share * (1 - share)) - gap
    model = sm.OLS(target, pd.get_dummies(table.country, dtype=float)).fit()
    rows = subgroups(table, ["country"], heterogeneity={"subgroup_test": "printed"})
    assert rows.p_value.to_dict() == pytest.approx(model.pvalues.to_dict())


def test_a_uniform_lift_differs_in_absolute_terms_only():
    table = people(effect=lambda t: 0.2 * (5 + 5 * t.member))
    absolute, relative = (subgroups(table, ["member"], heterogeneity={"scale": s}) for s in ("absolute", "relative"))
    assert absolute.heterogeneous.all()
    assert not relative.heterogeneous.any()
    assert absolute.lift_p_value.tolist() == pytest.approx(relative.p_value.tolist())


def test_numbers_are_binned_gaps_form_a_level_and_rare_values_are_pooled():
    table = people()
    table["spent"] = np.where(table.member, table.age + 0.5, 0)
    table["shop"] = np.where(table.id < 300, "shop" + (table.id // 5).astype(str), table.country)
    table.loc[table.id % 10 == 1, "shop"] = [None, ""] * 300
    table["code"], table["store"] = (table.age % 12).map("{:03}".format), table.age % 12
    segments = ["age", "spent", "shop", "code", "store"]
    rows = subgroups(table, segments, heterogeneity={"categories": ["store"]}).reset_index()
    levels = rows.groupby("segment")["level"].agg(list)
    assert (rows.n_control + rows.n_treatment).groupby(rows.segment).sum().tolist() == [6000] * 5
    assert (len(levels["age"]), levels["age"][0][:6], levels["age"][-1][-6:]) == (5, "18 to ", " to 79")
    assert (levels["spent"][0], len(levels["spent"])) == ("0", 6)
    assert levels["shop"] == ["DE", "NA", "US", "(other)", "(missing)"]
    assert (levels["code"][7], levels["store"]) == ("007", list(map(str, range(12))))


def test_a_level_in_one_arm_only_is_not_tested_and_earns_a_warning():
    table = people()
    table.loc[(table.arm == "b") & (table.id < 600), "country"] = "new"
    document = analyze_table(table, segments=["country"])
    (row,) = (row for row in document["subgroups"] if row["level"] == "new")
    assert (row["effect"], row["p_value"], row["heterogeneous"]) == (None, None, False)
    assert "no units in one of the two variants" in row["reason"]
    assert check(document, "segments")["status"] == "warn"


def test_a_segment_with_100_000_levels_or_one_gets_a_message():
    table = people(100_000).assign(name=lambda t: "n" + t.id.astype(str), same="x", empty=None)
    document = analyze_table(table, segments=["name", "same", "empty"], factors=["name"])
    assert '"name" has 100,000 values, each too rare' in check(document, "segments")["message"]
    assert [row["p_value"] for row in document["subgroups"]] == [None] * 3
    assert "too rare" in document["factors"][0]["reason"]


def test_an_interim_look_needs_more_evidence():
    table = people(effect=lambda t: 0.45 * t.member)
    final, interim = (
        analyze_table(table, segments=["member"], factors=["member"], planned_units=10**7, **keys)
        for keys in ({}, {"schedule": "0 6 * * *"})
    )
    assert (final["subgroups"][0]["heterogeneous"], final["factors"][0]["selected"]) == (True, True)
    assert (interim["subgroups"][0]["heterogeneous"], interim["factors"][0]["selected"]) == (False, False)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"segments": ["arm"]}, "the experiment can change it"),
        ({"factors": ["y"]}, "the experiment can change it"),
        ({"factors": ["age", "age"]}, "listed twice"),
        ({"segments": ["contry"]}, 'Did you mean "country"'),
        ({"metrics": {"y": {"column": "y", "forest": True}}}, "List them in the spec's `factors`"),
        ({"metrics": {"y": {"column": "y", "forest": {"tree": 5}}}}, 'Did you mean "trees"'),
    ],
)
def test_a_wrong_setting_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        analyze_table(people(100), **keys)


def test_a_level_is_not_tested_against_a_rest_that_is_too_small():
    rng, treated = np.random.default_rng(0), np.arange(20_000) % 2
    table = pd.DataFrame({"arm": np.where(treated, "b", "a"), "device": ["tv"] * 100 + ["phone"] * 19_900})
    table["y"] = 1 * (table.device == "phone") * (rng.random(20_000) < 0.01 + 0.02 * treated)
    phone = next(row for row in analyze_table(table, segments=["device"])["subgroups"] if row["level"] == "phone")
    means = table[100:].groupby("arm").y.mean()
    assert phone["effect"] == pytest.approx(means["b"] - means["a"])
    assert (phone["p_value"], phone["heterogeneous"]) == (None, False)


def test_a_level_is_tested_against_a_large_rest_that_rarely_converts():
    rng, treated = np.random.default_rng(0), np.arange(20_000) % 2
    table = pd.DataFrame({"arm": np.where(treated, "b", "a"), "offer": ["eligible"] * 10_000 + ["not"] * 10_000})
    table["y"] = 1 * (rng.random(20_000) < np.where(table.offer == "eligible", 0.1 + 0.05 * treated, 0.002))
    row = next(row for row in analyze_table(table, segments=["offer"])["subgroups"] if row["level"] == "eligible")
    effects = table.groupby(["offer", "arm"]).y.mean().unstack().eval("b - a")
    assert row["deviation"] == pytest.approx((effects["eligible"] - effects["not"]) / 2)
    assert (row["heterogeneous"], row["lift_p_value"]) == (True, None)
