"""Bayesian forests: regression trees (CART), each refitted under new Exp(1) weights on the units.

Equation numbers refer to Taddy, Gardner, Chen and Draper, "A nonparametric Bayesian analysis of heterogeneous
treatment effects in digital experimentation".
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.testing.skewed_metrics import are_uneven

# A hash for each unit, from which its random weights are derived.
Keys = NDArray[np.uint64]
# Units × features.
Features = NDArray[np.float32]


def _import_lightgbm() -> Any:
    """Import LightGBM on demand. Only forests need it, and it needs an OpenMP library that some systems lack."""
    import lightgbm

    return lightgbm


def uses_lightgbm_threads(features: Features) -> bool:
    """Return whether the data is large enough for LightGBM to use several threads.

    On small data, threads that wait for each other on a busy machine take many times as long as one thread.
    """
    return features.size >= 5_000_000


def _num_threads(features: Features) -> int:
    """Return LightGBM's `num_threads` setting, in which 0 means all cores."""
    return 0 if uses_lightgbm_threads(features) else 1


def unit_weights(keys: Keys, seed: int, draw: int) -> Floats:
    """Return each unit's Exp(1) weight for one draw of the Bayesian bootstrap.

    A weight is a SplitMix64 hash of the seed, the draw and the unit's key, so it does not depend on the row order.
    """
    mixed = keys + np.random.SeedSequence([seed, draw]).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    uniform = (((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2**53
    return np.asarray(-np.log(uniform))


def transformed_outcome(outcome: Floats, treated: Bools) -> Floats:
    """Return the transformed outcome (equation 16), whose mean in a group of units reflects the group's effect.

    The outcome is first centred in each arm. Otherwise the trees would fit the noise that the baseline adds.
    """
    q = treated.mean()
    centred = outcome - np.where(treated, outcome[treated].mean(), outcome[~treated].mean())
    return np.asarray(centred * (treated - q) / (q * (1 - q)))


@dataclass(frozen=True)
class Split:
    """One split of a tree. Units whose feature is at or below the threshold go left.

    The root is node 1, and node n has the children 2n (left) and 2n + 1 (right).
    """

    node: int
    feature: int
    threshold: float

    @property
    def depth(self) -> int:
        return self.node.bit_length()


@dataclass(frozen=True)
class Tree:
    """A fitted regression tree. `text` is LightGBM's model string, which predicts (outcome − centre) / scale."""

    text: str
    centre: float
    scale: float

    def predict(self, features: Features) -> Floats:
        standardised = self._load_booster().predict(features, num_threads=_num_threads(features))
        return np.asarray(self.centre + self.scale * standardised)

    def splits(self) -> list[Split]:
        """Return the tree's splits in breadth-first order."""
        splits = []
        queue = [(1, self._load_booster().dump_model()["tree_info"][0]["tree_structure"])]
        for node, branch in queue:
            if "split_feature" in branch:
                splits.append(Split(node, branch["split_feature"], branch["threshold"]))
                queue += [(2 * node, branch["left_child"]), (2 * node + 1, branch["right_child"])]
        return splits

    def _load_booster(self) -> Any:
        return _import_lightgbm().Booster(model_str=self.text)


class Cart:
    """Fits regression trees (CART) to one data set under different unit weights.

    Each feature is binned once, into at most 255 bins, and every fit reuses the bins.
    """

    def __init__(self, features: Features, outcome: Floats, *, depth: int, min_leaf: int) -> None:
        # The outcome is standardised because LightGBM holds it in single precision.
        self._centre, self._scale = float(outcome.mean()), float(outcome.std()) or 1.0
        self._parameters = {
            "objective": "l2",
            "learning_rate": 1,
            "max_depth": depth,
            "num_leaves": 2**depth,
            "min_data_in_leaf": min_leaf,
            "min_data_in_bin": 1,
            "feature_pre_filter": False,
            "use_missing": False,
            "deterministic": True,
            "force_col_wise": True,
            "num_threads": _num_threads(features),
            "verbosity": -1,
        }
        standardised = (outcome - self._centre) / self._scale
        self._data = _import_lightgbm().Dataset(features, standardised, params=self._parameters).construct()

    def fit(self, weights: Floats) -> Tree:
        """Fit one tree, with a weight for each unit."""
        self._data.set_weight(weights)
        booster = _import_lightgbm().Booster(self._parameters, self._data)
        booster.update()
        return Tree(booster.model_to_string(), self._centre, self._scale)


def split_probabilities(trees: Sequence[Tree], feature_factors: Ints, depth: int) -> Floats:
    """Return, by factor and depth, the proportion of trees that split on the factor by that depth (Table 2).

    `feature_factors` has the index of the factor that each feature encodes.
    """
    is_used = np.zeros((len(trees), feature_factors.max() + 1, depth), dtype=bool)
    for index, tree in enumerate(trees):
        for split in tree.splits():
            is_used[index, feature_factors[split.feature], split.depth - 1 :] = True
    return np.asarray(is_used.mean(axis=0))


def node_members(splits: Sequence[Split], features: Features) -> dict[int, Bools]:
    """Return a mask of the units in each node of a tree. Each split must be listed after its parent."""
    members = {1: np.ones(len(features), dtype=bool)}
    for split in splits:
        goes_left = features[:, split.feature].astype(np.float64) <= split.threshold
        members[2 * split.node] = members[split.node] & goes_left
        members[2 * split.node + 1] = members[split.node] & ~goes_left
    return members


@dataclass(frozen=True, eq=False)
class ForestDraw:
    """One posterior draw: each arm's tree, and the unit weights under which both were fitted."""

    control: Tree
    treatment: Tree
    weights: Floats

    def group_effects(self, features: Features, groupings: Sequence[NDArray[np.int8]]) -> list[Floats]:
        """Return the weighted mean effect in each group of each grouping (equation 19).

        A grouping has each unit's group number. With a single group, the result is the average effect (equation 20).
        """
        weighted_effects = self.weights * (self.treatment.predict(features) - self.control.predict(features))
        return [
            np.bincount(groups, weighted_effects) / np.maximum(np.bincount(groups, self.weights), 1e-300)
            for groups in groupings
        ]


def draw_per_arm_trees(
    features: Features,
    outcome: Floats,
    treated: Bools,
    keys: Keys,
    *,
    draws: range,
    depth: int,
    min_leaf: int,
    seed: int,
) -> Iterator[ForestDraw]:
    """Yield posterior draws of the forests: one tree of the outcome in control and one in the treatment.

    In unequal arms, `min_leaf` is scaled to each one's size. Otherwise the smaller arm's tree would be coarser, and the
    part of the baseline that only the other fits would seem to be an effect.
    """
    is_even = not are_uneven([treated.sum(), (~treated).sum()])
    control, treatment = (
        Cart(
            features[arm], outcome[arm], depth=depth, min_leaf=min_leaf if is_even else ceil(2 * min_leaf * arm.mean())
        )
        for arm in (~treated, treated)
    )
    for draw in draws:
        weights = unit_weights(keys, seed, draw)
        yield ForestDraw(control.fit(weights[~treated]), treatment.fit(weights[treated]), weights)


@dataclass(frozen=True, eq=False)
class UnitEffects:
    """The posterior of each unit's treatment effect."""

    mean: Floats
    sd: Floats
    chance_positive: Floats


def unit_effects(tree_pairs: Sequence[tuple[Tree, Tree]], features: Features) -> UnitEffects:
    """Return the posterior of each unit's effect (equation 18), from draws of (control, treatment) trees.

    The mean and variance are accumulated draw by draw, so that the predictions need not be kept.
    """
    mean, sum_of_squares, positive_draws = np.zeros((3, len(features)))
    for count, (control, treatment) in enumerate(tree_pairs, 1):
        effect = treatment.predict(features) - control.predict(features)
        delta = effect - mean
        mean += delta / count
        sum_of_squares += delta * (effect - mean)
        positive_draws += effect > 0
    return UnitEffects(mean, np.sqrt(sum_of_squares / len(tree_pairs)), positive_draws / len(tree_pairs))
