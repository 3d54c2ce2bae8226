"""The options that fit again: the bootstrap and pruning. Also knockoffs over a segment's levels."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import liftsift
from heterogeneous_units import people
from liftsift.stats.bayes.forests import Split
from liftsift.stats.bayes.tree_pruning import prune
from shoppers import shoppers, shoppers_spec
from support import analyze_table, effect, table_spec


@pytest.mark.slow
def test_the_bootstrap_of_weighted_agrees_with_the_delta_method():
    spec = shoppers_spec({"delta": {"strata": 4}, "drawn": {"strata": 4, "bootstrap": 600}})
    found = liftsift.analyze(spec, data=shoppers(5000, lift=lambda rate: 0.1))
    rows = found.effects.query("estimator == 'weighted'").set_index("metric")
    assert rows.effect["drawn"] == approx(rows.effect["delta"])
    assert rows.se["drawn"] == approx(rows.se["delta"], rel=0.12)
    assert rows.se["drawn"] != approx(rows.se["delta"])
    assert "under random weights" in found.to_html()


@pytest.mark.slow
@pytest.mark.parametrize("units", [{}, {"cluster": "home"}])
def test_a_refitted_posterior_is_that_of_weighted_regressions(units):
    table = people(600).assign(home=lambda t: t.arm + (t.id % 30 if units else t.id).astype(str))
    homes, rng = pd.factorize(table.home)[0], np.random.default_rng(0)
    table["y"] += rng.normal(0, 2, homes.max() + 1)[homes]
    document = analyze_table(table, {"y": {"column": "y", "covariates": ["before"], "bootstrap": 1500}}, units)

    def refit(weights):
        centre = np.average(table.before, weights=weights)
        arms = [(table.arm == arm).to_numpy() for arm in "ab"]
        fits = [np.polyfit(table.before[own] - centre, table.y[own], 1, w=weights[own] ** 0.5)[1] for own in arms]
        return fits[1] - fits[0]

    draws = [refit(each[homes]) for each in rng.exponential(size=(1000, homes.max() + 1))]
    (posterior,) = document["posteriors"]
    assert (posterior["method"], posterior["sd"]) == ("refit", approx(np.std(draws), rel=0.08))
    assert posterior["mean"] == approx(np.mean(draws), abs=0.15 * np.std(draws))
    per_arm = (homes.max() + 1) / 2
    assert effect(document)["se"] == approx(posterior["sd"] * np.sqrt((per_arm + 1) / (per_arm - 1)), rel=0.02)


def test_a_weak_split_stays_only_for_a_strong_one_below_it():
    splits, gains = [Split(node, 0, 0) for node in (1, 2, 3, 4)], {1: 0.5, 2: 0.1, 3: 0.9, 4: 3}
    kept = [[split.node for split in prune(splits, gains, penalty)] for penalty in (0.5, 1, 1.3)]
    assert kept == [[1, 2, 3, 4], [1, 2, 4], []]


@pytest.mark.slow
def test_pruning_keeps_a_planted_interaction_and_drops_noise():
    def split_on(table):
        metrics = {"y": {"column": "y", "forest": {"trees": 10, "prune": True}}}
        found = liftsift.analyze(table_spec(metrics, factors=["country", "age", "score"]), data={"units": table})
        assert found.to_html()
        return sorted(found.tree.factor.dropna())

    assert split_on(people(30_000, effect=lambda t: 4.0 * ((t.country == "DE") & (t.age > 50)))) == ["age", "country"]
    assert sum(len(split_on(people(4000, seed))) for seed in range(4)) <= 2


@pytest.mark.slow
def test_knockoffs_find_the_levels_that_differ_and_none_where_too_few_do():
    def found(differ, seed):
        table = people(24_000, seed, lambda t: 4.0 * (t.id % 40 < differ) * (t.id % 2 * 2 - 1))
        table = table.assign(city="c" + (table.id % 40).astype(str), y=table.y - 5 * table.member)
        settings = {"subgroup_test": "knockoff", "alpha": 0.2}
        rows = analyze_table(table, segments=["city"], heterogeneity=settings, seed=seed)["subgroups"]
        return {int(row["level"][1:]) for row in rows if row["heterogeneous"]}

    runs = [found(12, seed) for seed in range(10)]
    assert min(len(each & set(range(12))) for each in runs) >= 11
    assert np.mean([len(each - set(range(12))) / len(each) for each in runs]) <= 0.25
    assert len(found(2, 0)) not in (1, 2, 3, 4)
