import numpy as np
import pytest
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

from liftsift.stats.bayes.forests import (
    Cart,
    draw_per_arm_trees,
    node_members,
    transformed_outcome,
    unit_effects,
    unit_weights,
)

KEYS = np.arange(4000, dtype=np.uint64)
RNG = np.random.default_rng(0)
X = RNG.integers(0, 40, (len(KEYS), 4)).astype(np.float32)
Y = 1e9 + (X[:, 0] > 20) * (1 + 2 * (X[:, 1] > 10)) + X[:, 2] / 40 + RNG.normal(size=len(KEYS))


@pytest.mark.parametrize("draw", range(3))
def test_a_tree_is_scikit_learns_exact_weighted_cart(draw):
    weights = unit_weights(KEYS, 0, draw)
    ours = Cart(X, Y, depth=3, min_leaf=2).fit(weights)
    exact = DecisionTreeRegressor(max_depth=3).fit(X, Y - 1e9, sample_weight=weights)
    assert ours.predict(X) - 1e9 == pytest.approx(exact.predict(X), abs=1e-4)
    leaves = [units for node, units in node_members(ours.splits(), X).items() if node >= 8]
    assert sorted(each.sum() for each in leaves) == sorted(np.unique(exact.apply(X), return_counts=True)[1])


def test_weights_are_exponential_independent_and_follow_the_key():
    weights = unit_weights(KEYS, 0, 0)
    assert stats.kstest(weights, "expon").pvalue > 0.001
    for other in (unit_weights(KEYS, 0, 1), unit_weights(KEYS, 1, 0), np.roll(weights, 1)):
        assert abs(np.corrcoef(weights, other)[0, 1]) < 0.06
    assert unit_weights(KEYS[::-7], 0, 0).tolist() == weights[::-7].tolist()


def test_the_transformed_outcome_ignores_the_baseline_and_keeps_differences_in_effect():
    treated, group = np.arange(600) % 3 > 0, np.arange(600) < 300
    target = transformed_outcome(1000 + 4.0 * treated * group, treated)
    assert target[group].mean() - target[~group].mean() == pytest.approx(4)
    assert abs(target).max() < 10


def test_group_and_unit_effects_are_those_of_exact_trees_under_the_same_weights():
    treated, group = KEYS % 2 == 0, (X[:, 3] > 19).astype(np.int8)
    y = Y - 1e9 + 2 * treated * group
    draws, effects = list(draw_per_arm_trees(X, y, treated, KEYS, draws=range(3), depth=2, min_leaf=2, seed=0)), []
    for draw in draws:
        trees = [DecisionTreeRegressor(max_depth=2).fit(X[a], y[a], draw.weights[a]) for a in (~treated, treated)]
        effects.append(trees[1].predict(X) - trees[0].predict(X))
        expected = [np.average(effects[-1][group == g], weights=draw.weights[group == g]) for g in (0, 1)]
        assert draw.group_effects(X, [group])[0] == pytest.approx(expected, abs=1e-4)
    units = unit_effects([(draw.control, draw.treatment) for draw in draws], X)
    assert units.mean == pytest.approx(np.mean(effects, axis=0), abs=1e-4)
    assert units.sd == pytest.approx(np.std(effects, axis=0), abs=1e-4)


def test_a_baseline_is_no_effect_in_unequal_arms():
    x = np.linspace(0, 1, 4000, dtype=np.float32)[:, None]
    treated, keys = np.arange(4000) % 20 == 0, np.arange(4000, dtype=np.uint64)
    (draw,) = draw_per_arm_trees(x, 10.0 * x[:, 0], treated, keys, draws=range(1), depth=3, min_leaf=150, seed=0)
    (effects,) = draw.group_effects(x, [(np.arange(4000) // 1000).astype(np.int8)])
    assert np.abs(effects).max() < 0.3
