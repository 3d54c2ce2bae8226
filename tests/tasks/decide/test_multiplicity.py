"""The correlation between comparisons, and each multiple-testing correction."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import liftsift
from liftsift.stats import dbh
from support import analyze_table, effect, table_spec, verdicts

METRICS = {name: {"column": name} for name in "pqrs"}


def table(lifts=(0, 0, 0, 0), shares=(0.1, 0.45, 0.45), size=6000, seed=0):
    """p and q have a correlation of 0.8, and r of −0.5 with p. Only arm b has any effect."""
    rng = np.random.default_rng(seed)
    arm = rng.choice([*"abc"][: len(shares)], size, p=shares)
    corr = [[1, 0.8, -0.5, 0], [0.8, 1, -0.4, 0], [-0.5, -0.4, 1, 0], [0, 0, 0, 1]]
    values = 10 + rng.multivariate_normal(np.zeros(4), corr, size) + np.outer(arm == "b", 10 * np.array(lifts))
    return pd.DataFrame(values, columns=[*"pqrs"]).assign(arm=arm, id=np.arange(size))


@pytest.mark.parametrize(("source", "tolerance"), [("exact", 0.06), ("control", 0.08), ("buckets", 0.12)])
def test_the_correlation_is_right_for_an_uneven_split(source, tolerance):
    spec = table_spec(METRICS, {"id": "id"}, fdr={"correlation": source})
    readout = liftsift.analyze(spec, data={"units": table()})
    shared = (1 / 0.1) / (1 / 0.1 + 1 / 0.45)
    within = np.array([[1, 0.8, -0.5, 0], [0.8, 1, -0.4, 0], [-0.5, -0.4, 1, 0], [0, 0, 0, 1]])
    assert readout.correlation.to_numpy() == approx(np.kron(within, [[1, shared], [shared, 1]]), abs=tolerance)
    exact = liftsift.analyze(table_spec(METRICS), data={"units": table()})
    assert list(readout.effects.se) == approx(list(exact.effects.se))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["exact", "control", "buckets"])
def test_the_correlation_of_every_kind_of_estimator_matches_a_bootstrap(source):
    """Clusters of correlated units, with adjusted, ratio and weighted metrics, one seen on only some units."""
    rng = np.random.default_rng(1)
    rows = table(size=24_000).assign(school=lambda t: t.index // 3, arm=lambda t: np.repeat(t.arm[:8000], 3).array)
    rows[["p", "s"]] += rng.normal(size=8000)[rows.school, None]
    rows = rows.assign(v=np.exp(rows.r / 3), s=rows.s.where(rows.r > 10))
    metrics = {
        "p": {"column": "p", "covariates": ["r"]},
        "q": {"column": "q", "variance": "v", "estimator": "weighted", "strata": 2, "adjust": False},
        "s": {"column": "s"},
        "ratio": {"ratio": ["s", "q"]},
    }
    spec = table_spec(metrics, {"cluster": "school"}, fdr={"correlation": source})
    correlation = liftsift.analyze(spec, data={"units": rows}).correlation

    def levels(part, w):
        mean = lambda x, keep=True: np.average(np.nan_to_num(x), weights=w * keep)  # noqa: E731
        seen, slope = part.s.notna(), np.polyfit(rows.r, rows.p, 1)[0]
        weighted = sum(
            len(half) * half.q.mean() / half.q.var() * mean(part.q, (part.r > rows.r.median()) == high)
            for high, half in halves
        )
        return np.array(
            [mean(part.p - slope * part.r), weighted, mean(part.s, seen), mean(part.s, seen) / mean(part.q, seen)]
        )

    halves, arms = list(rows.groupby(rows.r > rows.r.median())), [part for _, part in rows.groupby("arm")]
    draws = []
    for _ in range(400):
        weights = rng.exponential(size=8000)
        a, b, c = (levels(part, weights[part.school]) for part in arms)
        draws.append(np.column_stack([b - a, c - a]).ravel())
    assert correlation.to_numpy() == approx(np.corrcoef(np.transpose(draws)), abs=0.15)


@pytest.mark.slow
def test_the_default_is_dbh_on_the_published_z_values_and_correlation():
    for seed in range(40):
        document = analyze_table(table((0.01, 0.009, 0.003, 0), seed=seed), METRICS)
        family = pd.DataFrame(document["family"])
        rejected = dbh(family.z, document["testing"]["correlation"], alpha=0.05).rejected
        assert [row["significant"] for row in document["effects"]] == list(rejected) == list(family.dbh)
        assert [not row["fcr_lift_low"] <= 0 <= row["fcr_lift_high"] for row in document["effects"]] == list(rejected)
        if list(family.dbh) != list(family.bh):
            return
    pytest.fail("dBH never differed from BH")


@pytest.mark.parametrize("method", ["dby", "bh", "adaptive_bh", "by", "holm", "bonferroni", "none"])
def test_each_method_is_applied_with_intervals_that_agree(method):
    document = analyze_table(table((0.02, 0.012, 0.01, 0)), METRICS, fdr={"method": method})
    rows = pd.DataFrame(document["effects"])
    assert document["testing"]["method"] == method
    assert rows.significant[0]
    assert list((rows.fcr_ci_low > 0) | (rows.fcr_ci_high < 0)) == list(rows.significant)
    assert (list(rows.fcr_ci_low) == approx(list(rows.ci_low))) == (method == "none")


def test_a_discoverys_interval_has_benjamini_and_yekutielis_level():
    document = analyze_table(table((0.05, 0.05, 0, 0)), METRICS, fdr={"method": "bh"})
    row, discoveries = effect(document, "p", "b"), sum(row["significant"] for row in document["effects"])
    assert row["fcr_ci_high"] == approx(
        row["effect"] + stats.norm.isf(0.05 * discoveries / 8 / 2) * row["se"], rel=1e-3
    )


def test_one_sided_tests_follow_better_and_still_stop_harm():
    metrics = {"p": {"column": "p"}, "r": {"column": "r", "better": "lower"}, "s": {"column": "s", "role": "guardrail"}}
    data = table((0.02, 0, -0.02, -0.02), shares=(0.5, 0.5))
    two, one = (analyze_table(data, metrics, fdr={"side": side}) for side in ("two", "one"))
    for name in "pr":
        assert effect(one, name)["p_value"] == approx(effect(two, name)["p_value"] / 2, abs=0)
        assert effect(one, name)["significant"]
    harmed = effect(one, "s")
    assert (harmed["p_value"], harmed["significant"], harmed["worsened"]) == (approx(1), False, True)
    assert verdicts(one) == {"b": "do_not_ship"}


def test_duplicate_constant_and_overwhelming_metrics():
    data = table((0.012, 0, 0, 5), shares=(0.5, 0.5)).assign(flat=1)
    metrics = {"p": {"column": "p"}, "again": {"column": "p"}, "flat": {"column": "flat"}, "s": {"column": "s"}}
    readout = liftsift.analyze(table_spec(metrics), data={"units": data})
    assert list(readout.effects.significant) == [True, True, False, True]
    assert list(readout.family.metric) == ["p", "again", "s"]
    assert readout.correlation.iloc[0, 1] == 1
    assert 'id="multiplicity"' in readout.to_html()
    assert liftsift.analyze(table_spec({"flat": {"column": "flat"}}), data={"units": data}).correlation.empty
