import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from heterogeneous_units import people
from liftsift.tasks.ingest.staging import stage_source
from liftsift.tasks.ingest.units import unit_blocks
from support import analyze_file, analyze_table, check, effect

FACTORS = ["country", "member", "age", "score"]
TABLE = people(effect=lambda t: 0.5 * t.score + 1.0 * (t.country == "DE"))
FORMULA = "y ~ arm * (C(country, Treatment('US')) + member + age + score)"


def by_factor(document, key="factors"):
    return pd.DataFrame(document[key]).set_index("factor")


def test_slopes_and_wald_tests_are_those_of_an_interacted_regression():
    document, model = analyze_table(TABLE, factors=FACTORS), smf.ols(FORMULA, TABLE)
    rows, slopes, hc0 = by_factor(document), by_factor(document, "slopes"), model.fit(cov_type="HC0")
    interactions = [name for name in hc0.params.index if ":" in name]
    assert slopes.term.tolist()[:3] == ["DE against US", "NA against US", "per +1"]
    assert slopes.slope.tolist() == pytest.approx(hc0.params[interactions].tolist())
    assert slopes.sd.tolist() == pytest.approx(hc0.bse[interactions].tolist())
    wald = model.fit(cov_type="HC3").wald_test_terms(scalar=True).table.pvalue
    assert rows.p_value.tolist() == pytest.approx(wald[[":" in name for name in wald.index]].tolist(), rel=1e-5)
    assert rows.selected.tolist() == [True, False, False, True]
    assert set(rows.method) == {"wald"}


def test_clusters_are_summed_across_batches(monkeypatch):
    monkeypatch.setattr(unit_blocks, "MAX_UNITS", 701)
    table = TABLE.assign(home=TABLE.arm + (TABLE.id // 8).astype(str))
    slopes = by_factor(analyze_table(table, units={"cluster": "home"}, factors=FACTORS), "slopes")
    clustered = {"groups": pd.factorize(table.home)[0], "use_correction": False}
    model = smf.ols(FORMULA, table).fit(cov_type="cluster", cov_kwds=clustered)
    assert slopes.sd.tolist() == pytest.approx(model.bse.filter(like=":").tolist())


def test_covariates_remove_noise_from_the_slopes():
    adjusted = {"y": {"column": "y", "covariates": ["before"]}}
    plain, sharper = (
        by_factor(analyze_table(TABLE, m, factors=FACTORS), "slopes").loc["score"] for m in (None, adjusted)
    )
    assert sharper.sd < 0.9 * plain.sd
    assert sharper.slope == pytest.approx(0.5, abs=3 * sharper.sd)


@pytest.mark.parametrize(("asked", "used"), [(None, "wald"), ("auto", "knockoff"), ("printed", "printed")])
def test_many_factors_get_wald_tests_or_by_name_the_knockoff_filter(asked, used):
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(6000, 30))).add_prefix("x")
    settings = {"alpha": 0.2} | ({"factor_test": asked} if asked else {})
    table = people(effect=lambda t: 2 * x.iloc[:, :8].sum(axis=1)).join(x)
    rows = by_factor(analyze_table(table, factors=list(x), heterogeneity=settings))
    assert set(rows.method) == {used}
    assert rows.selected[:8].all()
    assert rows.selected[8:].mean() < 0.4


def test_quintile_features_find_what_a_line_misses():
    table = people(effect=lambda t: 1.0 * t.age.between(40, 57) * t.member - t.member / 3)
    table["spent"] = table.age * table.member
    document = analyze_table(table, factors=["spent"], heterogeneity={"features": "quintiles"})
    edges = np.quantile(table.spent[table.spent > 0], [0, 0.2, 0.4, 0.6, 0.8], method="inverted_cdf")
    assert [row["term"] for row in document["slopes"]] == [f"at least {edge}" for edge in edges]
    assert document["factors"][0]["selected"]
    assert not analyze_table(table, factors=["spent"])["factors"][0]["selected"]


def test_collinear_constant_and_gappy_factors_spoil_no_other():
    table = TABLE.assign(months=TABLE.age * 12, flat=1, text="x", gappy=TABLE.before.where(TABLE.id % 4 > 0))
    metrics = {"y": {"column": "y"}, "ratio": {"ratio": ["y", "y"]}}
    document = analyze_table(table, metrics, factors=[*FACTORS, "months", "flat", "text", "gappy"])
    rows = by_factor(document).query("metric == 'y'")
    assert 'collinear with "age"' in rows.reason["months"]
    assert all("is constant in at least one variant" in rows.reason[name] for name in ("flat", "text"))
    assert rows.index[rows.selected].tolist() == ["country", "score"]
    assert by_factor(document, "slopes").term["gappy"].tolist() == ["per +1", "missing"]
    assert check(document, "factors")["count"] == 3
    assert "ratio metric has no value" in document["factors"][-1]["reason"]


def test_too_little_data_is_not_tested():
    assert "too few units" in analyze_table(TABLE[:60], factors=FACTORS)["factors"][0]["reason"]


@pytest.mark.slow
@pytest.mark.parametrize("units", [{}, {"id": "id"}])
def test_a_large_table_left_in_its_file_gives_the_same_results(units, tmp_path, monkeypatch):
    TABLE.to_parquet(tmp_path / "units.parquet")
    metrics = {"y": {"column": "y", "covariates": ["before"], "cap": "p99", "forest": {"trees": 10}}}
    copied = analyze_file(tmp_path / "units.parquet", metrics, units, factors=FACTORS, segments=FACTORS)
    monkeypatch.setattr(stage_source, "MAX_COPIED_VALUES", 0)
    lazy = analyze_file(tmp_path / "units.parquet", metrics, units, factors=FACTORS, segments=FACTORS)
    for key in ("checks", "effects", "subgroups", "factors", "tree", "group_effects"):
        pd.testing.assert_frame_equal(pd.DataFrame(lazy[key]), pd.DataFrame(copied[key]), rtol=1e-6)


def test_posteriors_are_closed_forms_or_for_a_skewed_metric_the_bootstrap():
    rng = np.random.default_rng(0)
    table = people(900, effect=lambda t: 0).assign(spend=rng.lognormal(0, 2, 900) * (rng.random(900) < 0.3))
    document = analyze_table(table, {"y": {"column": "y", "better": "lower"}, "spend": {"column": "spend"}})
    (normal, skewed), row = document["posteriors"], effect(document)
    assert (normal["method"], skewed["method"]) == ("closed_form", "bootstrap")
    assert normal["chance_to_beat"] == pytest.approx(stats.norm.cdf(-row["effect"] / row["se"]), abs=0.002)
    control, treatment = (rng.dirichlet(np.ones(len(y)), 20_000) @ y for _, y in table.groupby("arm").spend)
    draws = treatment - control
    assert [skewed["low"], skewed["high"]] == pytest.approx(np.quantile(draws, [0.025, 0.975]), abs=0.2 * draws.std())
    assert skewed["chance_to_beat"] == pytest.approx(np.mean(draws > 0), abs=0.025)
    assert skewed["expected_loss"] == pytest.approx(np.maximum(-draws, 0).mean(), abs=0.05 * draws.std())


def test_a_term_that_few_units_have_is_adjusted_for_but_not_tested():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": ["a", "b"] * 2000, "y": rng.normal(size=4000), "age": rng.normal(40, 10, 4000)})
    table["device"] = ["tv"] * 2 + ["ios", "ios", "android", "android"] * 999 + ["ios"] * 2
    table.loc[2:3, "age"] = np.nan
    document = analyze_table(table, factors=["age", "device"])
    hc3 = smf.ols("y ~ arm * (age + device)", table[4:]).fit(cov_type="HC3")
    expected = hc3.pvalues[["arm[T.b]:age", "arm[T.b]:device[T.ios]"]].tolist()
    assert by_factor(document).p_value.tolist() == pytest.approx(expected, rel=0.01)
    assert [row["term"] for row in document["slopes"]] == ["per +1", "android against ios"]
    assert '"age" (missing)' in check(document, "factors")["message"]


def test_a_level_with_one_cluster_or_only_zeros_in_each_variant_is_not_tested():
    rng, store = np.random.default_rng(0), np.repeat(np.arange(200), 50)
    table = pd.DataFrame(
        {"arm": np.where(store % 2, "b", "a"), "store": store, "f": np.where(store < 2, "isle", "main")}
    )
    by_store = table.assign(y=rng.normal(size=200)[store] + rng.normal(size=10_000))
    rare = table.assign(y=1 * (store > 1) * (rng.random(10_000) < 0.02 + 0.03 * (store % 2)))
    for data, units in ((by_store, {"cluster": "store"}), (rare, {})):
        (row,) = analyze_table(data, units=units, factors=["f"])["factors"]
        assert (row["p_value"], row["selected"], row["reason"][:7]) == (None, False, "Too few")


def test_clustered_wald_tests_are_those_of_the_jackknife():
    rng, store = np.random.default_rng(0), np.repeat(np.arange(60), 20)
    table = pd.DataFrame({"arm": np.where(store % 2, "b", "a"), "store": store, "size": rng.normal(size=60)[store]})
    table["y"] = rng.normal(size=60)[store] + rng.normal(size=1200)

    def slope_and_variance(own):
        slope = np.polyfit(own["size"], own.y, 1)[0]
        others = (own[own.store != left_out] for left_out in own.store.unique())
        return slope, sum((np.polyfit(rest["size"], rest.y, 1)[0] - slope) ** 2 for rest in others)

    slopes, variances = zip(*(slope_and_variance(own) for _, own in table.groupby("arm")), strict=True)
    (row,) = analyze_table(table, units={"cluster": "store"}, factors=["size"])["factors"]
    assert row["p_value"] == pytest.approx(stats.chi2.sf((slopes[1] - slopes[0]) ** 2 / sum(variances), 1))


def test_a_small_level_with_many_conversions_of_its_own_is_tested():
    rng, treated = np.random.default_rng(0), np.arange(20_000) % 2
    table = pd.DataFrame({"arm": np.where(treated, "b", "a"), "plan": ["pro"] * 300 + ["free"] * 19_700})
    table["y"] = 1 * (rng.random(20_000) < np.where(table.plan == "pro", 0.3 + 0.3 * treated, 0.02))
    (row,) = analyze_table(table, factors=["plan"])["factors"]
    hc3 = smf.ols("y ~ arm * plan", table).fit(cov_type="HC3")
    assert row["p_value"] == pytest.approx(hc3.pvalues["arm[T.b]:plan[T.pro]"])
