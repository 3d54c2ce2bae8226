"""Cost-complexity pruning by cross-validation, from Breiman and others, "Classification and Regression Trees"."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.bayes.forests import Features, Split, node_members

PENALTY_GRID_SIZE = 30


def prune(splits: Sequence[Split], gains: dict[int, float], penalty: float) -> list[Split]:
    """Return the subtree with the largest total gain, where each split costs `penalty`.

    `gains` has the fall in error from splitting each node. Each split must be listed after its parent.
    """
    net_gain: dict[int, float] = {}
    for split in reversed(splits):
        node = split.node
        net_gain[node] = max(gains[node] - penalty + net_gain.get(2 * node, 0) + net_gain.get(2 * node + 1, 0), 0)
    # A split stays if it and all its ancestors have a net gain. Shifting a node's number right gives its ancestors.
    return [split for split in splits if all(net_gain[split.node >> levels] for levels in range(split.depth))]


def prune_by_cross_validation(
    fit_splits: Callable[[Bools], list[Split]], features: Features, outcome: Floats, folds: Ints
) -> list[Split]:
    """Fit a tree to all units, and prune it by the one-standard-error rule.

    The rule takes the largest penalty whose cross-validated error is within one standard error of the best.
    `fit_splits` fits a tree to the units in a mask, and `folds` has each unit's fold.
    """
    full_tree = fit_splits(np.ones(len(outcome), dtype=bool))
    if not full_tree:
        return full_tree
    gains, _ = _split_gains_and_node_means(full_tree, features, outcome)
    penalties = np.geomspace(2, 1e-3, PENALTY_GRID_SIZE) * max(*gains.values(), np.finfo(float).tiny)
    losses = np.empty((PENALTY_GRID_SIZE, len(outcome)), dtype=np.float32)
    for fold in np.unique(folds):
        held_out = folds == fold
        splits = fit_splits(~held_out)
        fold_gains, means = _split_gains_and_node_means(splits, features[~held_out], outcome[~held_out])
        for loss, penalty in zip(losses, penalties, strict=True):
            predicted = np.empty(held_out.sum())
            for node, members in node_members(prune(splits, fold_gains, penalty), features[held_out]).items():
                predicted[members] = means[node]
            loss[held_out] = ((outcome[held_out] - predicted) / outcome.std()) ** 2
    losses -= losses[losses.mean(axis=1).argmin()].copy()
    is_near_best = losses.mean(axis=1) <= losses.std(axis=1) / np.sqrt(len(outcome))
    return prune(full_tree, gains, penalties[is_near_best.argmax()])


def _split_gains_and_node_means(
    splits: Sequence[Split], features: Features, outcome: Floats
) -> tuple[dict[int, float], dict[int, float]]:
    """Return, by node, how much its split lowers the mean squared error, and its mean outcome."""
    members = node_members(splits, features)
    means = {node: float(outcome[units].sum() / max(units.sum(), 1)) for node, units in members.items()}
    explained = {node: float(units.mean()) * means[node] ** 2 for node, units in members.items()}
    nodes = [split.node for split in splits]
    gains = {node: explained[2 * node] + explained[2 * node + 1] - explained[node] for node in nodes}
    return gains, means
