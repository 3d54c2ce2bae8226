"""Bayesian forests: CART, refitted under fresh Exp(1) weights on the units. Equations are those of Taddy and others."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftsift.stats.array_types import Bools, Floats, Ints

Keys = NDArray[np.uint64]
Features = NDArray[np.float32]


def _lightgbm() -> Any:
    """Only forests need it, and it needs an OpenMP library that some systems lack."""
    import lightgbm

    return lightgbm


def has_own_threads(features: Features) -> bool:
    """On small data, threads that wait for each other on a busy machine take many times as long as one."""
    return features.size >= 5_000_000


def _threads(features: Features) -> int:
    return 0 if has_own_threads(features) else 1


def unit_weights(keys: Keys, seed: int, draw: int) -> Floats:
    """Exp(1) weights that depend on nothing but the seed, the draw and each unit's key, mixed as in SplitMix64."""
    mixed = keys + np.random.SeedSequence([seed, draw]).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(-np.log((((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11)) + 0.5) / 2**53))


def transformed_outcome(outcome: Floats, treated: Bools) -> Floats:
    """(16), after centring in each arm. Uncentred, the trees would chase the noise that the baseline adds."""
    share = treated.mean()
    centred = outcome - np.where(treated, outcome[treated].mean(), outcome[~treated].mean())
    return np.asarray(centred * (treated - share) / (share * (1 - share)))


@dataclass(frozen=True)
class Split:
    """Units at or below the threshold go left. The root is node 1, and node n has the children 2n and 2n + 1."""

    node: int
    feature: int
    threshold: float

    @property
    def depth(self) -> int:
        return self.node.bit_length()


@dataclass(frozen=True)
class Tree:
    """LightGBM's own text of one tree, which predicts the outcome in units of `scale` about `centre`."""

    text: str
    centre: float
    scale: float

    def predict(self, features: Features) -> Floats:
        return np.asarray(self.centre + self.scale * self._booster().predict(features, num_threads=_threads(features)))

    def splits(self) -> list[Split]:
        found, waiting = [], [(1, self._booster().dump_model()["tree_info"][0]["tree_structure"])]
        for node, branch in waiting:
            if "split_feature" in branch:
                found.append(Split(node, branch["split_feature"], branch["threshold"]))
                waiting += [(2 * node, branch["left_child"]), (2 * node + 1, branch["right_child"])]
        return found

    def _booster(self) -> Any:
        return _lightgbm().Booster(model_str=self.text)


class Cart:
    """Weighted CART on histograms of up to 255 bins a feature. The features are binned once, for every fit."""

    def __init__(self, features: Features, outcome: Floats, *, depth: int, min_leaf: int) -> None:
        # LightGBM holds outcomes in single precision.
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
            "num_threads": _threads(features),
            "verbosity": -1,
        }
        self._data = (
            _lightgbm().Dataset(features, (outcome - self._centre) / self._scale, params=self._parameters).construct()
        )

    def fit(self, weights: Floats) -> Tree:
        self._data.set_weight(weights)
        booster = _lightgbm().Booster(self._parameters, self._data)
        booster.update()
        return Tree(booster.model_to_string(), self._centre, self._scale)


def split_probabilities(trees: Sequence[Tree], factor_of: Ints, depth: int) -> Floats:
    """Table 2: for each factor and depth, the share of trees that split on that factor at or above that depth."""
    used = np.zeros((len(trees), factor_of.max() + 1, depth), dtype=bool)
    for number, tree in enumerate(trees):
        for split in tree.splits():
            used[number, factor_of[split.feature], split.depth - 1 :] = True
    return np.asarray(used.mean(axis=0))


def node_members(splits: Sequence[Split], features: Features) -> dict[int, Bools]:
    """The units in each node, for splits that come after their parents."""
    members = {1: np.ones(len(features), dtype=bool)}
    for split in splits:
        left = features[:, split.feature].astype(np.float64) <= split.threshold
        members |= {2 * split.node: members[split.node] & left, 2 * split.node + 1: members[split.node] & ~left}
    return members


@dataclass(frozen=True, eq=False)
class Draw:
    """One realisation: each arm's tree, and the weights under which both were fitted."""

    control: Tree
    treatment: Tree
    weights: Floats

    def group_effects(self, features: Features, groupings: Sequence[NDArray[np.int8]]) -> list[Floats]:
        """(19) for each group of each grouping of the units; (20) where there is one group."""
        weighted = self.weights * (self.treatment.predict(features) - self.control.predict(features))
        return [np.bincount(each, weighted) / np.maximum(np.bincount(each, self.weights), 1e-300) for each in groupings]


def per_arm_forests(
    features: Features,
    outcome: Floats,
    treated: Bools,
    keys: Keys,
    *,
    draws: range,
    depth: int,
    min_leaf: int,
    seed: int,
) -> Iterator[Draw]:
    control, treatment = (
        Cart(features[arm], outcome[arm], depth=depth, min_leaf=min_leaf) for arm in (~treated, treated)
    )
    for draw in draws:
        weights = unit_weights(keys, seed, draw)
        yield Draw(control.fit(weights[~treated]), treatment.fit(weights[treated]), weights)


@dataclass(frozen=True, eq=False)
class UnitEffects:
    mean: Floats
    sd: Floats
    chance_positive: Floats


def unit_effects(pairs: Sequence[tuple[Tree, Tree]], features: Features) -> UnitEffects:
    """The posterior of (18) at each row of features, from (control, treatment) trees."""
    mean, squares, positive = np.zeros((3, len(features)))
    for count, (control, treatment) in enumerate(pairs, 1):
        effect = treatment.predict(features) - control.predict(features)
        step = effect - mean
        mean += step / count
        squares += step * (effect - mean)
        positive += effect > 0
    return UnitEffects(mean, np.sqrt(squares / len(pairs)), positive / len(pairs))
