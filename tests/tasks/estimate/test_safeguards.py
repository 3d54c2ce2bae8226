"""Skew with unequal arms, rare events and extreme covariates, in whole readouts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import stats

import liftsift
from support import analyze_table, check, effect, table_spec, verdicts, with_z

RUNNING = {"end": "2026-03-28", "as_of": "2026-03-14", "planned_units": 8000}
CRASHES = {"y": {"column": "y"}, "crashed": {"column": "crashed", "role": "guardrail", "better": "lower"}}
ADJUSTED = {"y": {"column": "y", "covariates": ["x"]}}


def unlucky_control():
    """The 10% control has none of the large values."""
    rng = np.random.default_rng(0)
    y, treated = (rng.random(8000) < 0.1) * rng.lognormal(3, 1.5, 8000), np.arange(8000) >= 800
    table = pd.DataFrame({"arm": np.where(treated, "b", "a"), "y": np.where(treated, y, np.minimum(y, 40))})
    return table.assign(x=rng.normal(size=8000), n=1 + rng.poisson(1, 8000), side=rng.choice(["l", "r"], 8000))


@pytest.mark.parametrize("look", [{}, RUNNING], ids=["final", "interim"])
def test_every_estimator_and_subgroup_allows_for_skew_and_keeps_its_own_error(look):
    metrics = {
        "y": {"column": "y", "covariates": ["x"], "stratify": ["side"], "variance": "n"},
        "n": {"column": "n", "role": "secondary"},
        "rate": {"ratio": ["y", "n"]},
    }
    guarded, welch = (
        analyze_table(unlucky_control(), metrics, segments=["side"], safeguards={"skew": on}, **look)
        for on in ("pooled", False)
    )
    for table, count in (("effects", 6), ("subgroups", 4)):
        ours, theirs = (pd.DataFrame(each[table]).query("metric != 'n'") for each in (guarded, welch))
        assert (list(ours.test), list(theirs.test)) == (["pooled"] * count, ["welch"] * count)
        assert list(ours.se) == list(theirs.se)
        assert (ours.ci_low < theirs.ci_low).all()
        assert (ours.ci_high > theirs.ci_high).all()
    assert effect(guarded, "n")["test"] == "welch"
    assert verdicts(welch) == {"b": "ship"}
    if look:
        assert effect(guarded)["e_value"] < 20 < effect(welch)["e_value"]
        assert verdicts(guarded) == {"b": "keep_running"}


def test_the_plain_p_value_is_then_students():
    table = unlucky_control()
    student = stats.ttest_ind(*(part.y for _, part in table.groupby("arm")))
    readout = liftsift.analyze(table_spec(safeguards={"skew": "pooled"}), data={"units": table})
    assert readout.effects.p_value[0] == approx(student.pvalue, rel=0.05)
    assert all(words in readout.to_html() for words in ("intervals are widened", "For y, they can be overconfident"))


def test_a_residual_can_be_skewed_where_the_metric_is_not():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 100, 4000)
    table = pd.DataFrame({"arm": ["a"] * 400 + ["b"] * 3600, "x": x, "y": 500 + x + rng.lognormal(0, 1.2, 4000)})
    assert effect(analyze_table(table))["test"] == "welch"
    assert effect(analyze_table(table, ADJUSTED))["test"] == "saddlepoint"


def test_the_saddlepoint_test_is_used_only_where_its_level_was_measured():
    table = unlucky_control().assign(store=np.arange(8000) // 2)
    metrics = {
        "y": {"column": "y", "covariates": ["x"], "stratify": ["side"], "variance": "n"},
        "n": {"column": "n", "role": "secondary"},
        "rate": {"ratio": ["y", "n"]},
    }

    def tests(**keys):
        rows = analyze_table(table, metrics, **keys)["effects"]
        return [row["test"] for row in rows if row["metric"] != "n"]

    assert tests() == ["saddlepoint"] * 3 + ["pooled"] * 3
    assert tests(**RUNNING) == tests(units={"cluster": "store"}) == ["pooled"] * 6


def test_a_small_control_keeps_its_power_and_the_p_value_is_that_of_a_permutation_test():
    rng = np.random.default_rng(3)
    y = (rng.random(4000) < 0.04) * rng.lognormal(3, 0.8, 4000) * np.where(np.arange(4000) < 400, 1, 2.5)
    table = pd.DataFrame({"arm": ["a"] * 400 + ["b"] * 3600, "y": y})
    ours, pooled = (effect(analyze_table(table, safeguards={"skew": on})) for on in (True, "pooled"))
    shuffled = np.array([rng.choice(y, 400, replace=False).sum() for _ in range(20_000)])
    permutation = 2 * np.mean(shuffled <= y[:400].sum())
    log_ratio = np.log(y[400:].mean() / y[:400].mean()) / np.hypot(
        *(stats.sem(a) / a.mean() for a in np.split(y, [400]))
    )
    assert ours["p_value"] == approx(max(permutation, 2 * stats.norm.sf(log_ratio)), rel=0.3)
    assert ours["p_value"] < pooled["p_value"] / 2
    assert ours["se"] == pooled["se"]


def crashes(control, treatment):
    place = np.arange(4000)
    return with_z(y=6).assign(crashed=1 * ((place < control) | (place >= 4000 - treatment)))


@pytest.mark.parametrize(
    ("control", "treatment", "verdict"),
    [(0, 9, "do_not_ship"), (0, 2000, "do_not_ship"), (1991, 2000, "do_not_ship"), (1, 3, "ship"), (9, 0, "ship")],
)
def test_a_rare_or_certain_guardrail_gets_fishers_test(control, treatment, verdict):
    document = analyze_table(crashes(control, treatment), CRASHES)
    row = effect(document, "crashed")
    fisher = stats.fisher_exact([[treatment, 2000 - treatment], [control, 2000 - control]], alternative="greater")
    assert row["test"] == "exact"
    assert verdicts(document) == {"b": verdict}
    if treatment > control:
        assert row["harm_p_value"] == approx(fisher.pvalue, abs=1e-299)
    assert row["ci_low"] <= (treatment - control) / 2000 <= row["ci_high"]


def test_covariates_or_amounts_do_not_leave_a_rare_guardrail_untested():
    table = crashes(0, 9).assign(x=np.arange(4000) % 7, lost=lambda t: t.crashed * (20 + t.x))
    for keys in ({"covariates": ["x"]}, {"column": "lost"}):
        assert verdicts(analyze_table(table, CRASHES | {"crashed": CRASHES["crashed"] | keys})) == {"b": "do_not_ship"}


@pytest.mark.parametrize(
    ("counts", "better", "margin", "verdict"),
    [
        ((0, 0), "lower", "5%", "ship"),
        ((2, 0), "lower", "5%", "ship"),
        ((2, 2), "lower", "5%", "inconclusive"),
        ((0, 9), "lower", "5%", "do_not_ship"),
        ((2000, 2000), "higher", "0.2%", "ship"),
        ((2000, 2000), "higher", "0.17%", "inconclusive"),
    ],
)
def test_a_rare_guardrail_with_a_margin(counts, better, margin, verdict):
    """With no failure in 2,000, Clopper and Pearson's limit is 0.184%."""
    metrics = CRASHES | {"crashed": CRASHES["crashed"] | {"better": better, "margin": margin}}
    assert verdicts(analyze_table(crashes(*counts), metrics)) == {"b": verdict}


def test_without_exact_tests_such_a_guardrail_is_untested():
    document = analyze_table(crashes(0, 9), CRASHES, safeguards={"exact_tests": False})
    assert effect(document, "crashed")["p_value"] is None
    assert verdicts(document) == {"b": "inconclusive"}


def with_bots(sign=1):
    """None of the eight is in the small arm."""
    rng = np.random.default_rng(0)
    x = rng.gamma(1, 10, 10_000)
    y = 0.7 * x + rng.gamma(1, 5, 10_000)
    x[:8] = sign * rng.uniform(3000, 6000, 8)
    return pd.DataFrame({"arm": ["a"] * 9000 + ["b"] * 1000, "x": x, "y": y})


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_few_wild_covariates_cost_neither_the_level_nor_the_gain(sign, gaps):
    table = with_bots(sign).assign(x=lambda t: t.x.mask(gaps & (t.index % 50 == 49)))
    document, without = analyze_table(table, ADJUSTED), effect(analyze_table(table[8:], ADJUSTED))
    assert effect(document)["effect"] == approx(without["effect"], abs=0.3 * without["se"])
    assert effect(document)["se"] == approx(without["se"], rel=0.1)
    assert '"x"' in check(document, "extreme_covariates")["message"]
    unguarded = effect(analyze_table(table, ADJUSTED, safeguards={"extreme_covariates": False}))
    assert unguarded["significant"]
    assert not effect(document)["significant"]


def test_bots_may_be_many_of_a_sparse_covariates_values():
    table = with_bots().assign(x=lambda t: t.x.where((t.index < 8) | (t.index % 400 == 0), 0))
    document = analyze_table(table, ADJUSTED)
    adjusted, plain = effect(document), effect(document, estimator="plain")
    assert (adjusted["effect"], adjusted["se"]) == approx((plain["effect"], plain["se"]), abs=0.1 * plain["se"])


def test_many_small_strata_widen_the_weighted_error():
    table = with_z(y=1).assign(v=1 + np.arange(4000) % 25)
    metrics = {"y": {"column": "y", "variance": "v", "strata": 25, "estimator": "weighted"}}
    ours, first_order = (effect(analyze_table(table, metrics, safeguards={"small_strata": on})) for on in (True, False))
    assert ours["effect"] == first_order["effect"]
    assert ours["se"] == approx(first_order["se"] * (1 + 4 * 0.96 / 158) ** 0.5, rel=1e-3)


def test_real_heavy_users_keep_their_gain():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1.6, 10_000)
    table = pd.DataFrame({"arm": ["a", "b"] * 5000, "x": x, "y": x + rng.normal(size=10_000)})
    document = analyze_table(table, ADJUSTED)
    assert check(document, "extreme_covariates")["status"] == "pass"
    assert effect(document)["se"] == approx(2 / 100, rel=0.05)


@pytest.mark.parametrize("law", ["normal", "exponential", "poisson"])
def test_an_ordinary_covariate_gets_lins_estimator_unchanged(law):
    rng = np.random.default_rng(0)
    x = getattr(rng, law)(size=10_000)
    table = pd.DataFrame({"arm": ["a", "b"] * 5000, "x": x, "y": x + rng.normal(size=10_000)})
    expected = smf.ols("y ~ arm * center(x)", table).fit().params["arm[T.b]"]
    assert effect(analyze_table(table, ADJUSTED))["effect"] == approx(expected, rel=1e-9)
