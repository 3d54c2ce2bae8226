"""Cost-complexity pruning by cross-validation, from Breiman and others, "Classification and Regression Trees"."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.bayes.forests import Features, Split, node_members

PENALTIES = 30


def pruned(splits: Sequence[Split], gains: dict[int, float], penalty: float) -> list[Split]:
    """The subtree with the most gain, where each split costs the penalty. Splits come after their parents."""
    worth: dict[int, float] = {}
    for node in (split.node for split in reversed(splits)):
        worth[node] = max(gains[node] - penalty + worth.get(2 * node, 0) + worth.get(2 * node + 1, 0), 0)
    return [split for split in splits if all(worth[split.node >> up] for up in range(split.depth))]


def cross_validated(
    grow: Callable[[Bools], list[Split]], features: Features, outcome: Floats, fold: Ints
) -> list[Split]:
    """The tree of all units, under the largest penalty that predicts within a standard error of the best one.

    `grow` gives the splits for some of the units.
    """
    whole = grow(np.ones(len(outcome), dtype=bool))
    if not whole:
        return whole
    gains = _gains(whole, features, outcome)[0]
    penalties = np.geomspace(2, 1e-3, PENALTIES) * max(*gains.values(), np.finfo(float).tiny)
    losses = np.empty((PENALTIES, len(outcome)), dtype=np.float32)
    for held in (fold == each for each in np.unique(fold)):
        splits = grow(~held)
        own, means = _gains(splits, features[~held], outcome[~held])
        for loss, penalty in zip(losses, penalties, strict=True):
            predicted = np.empty(held.sum())
            for node, members in node_members(pruned(splits, own, penalty), features[held]).items():
                predicted[members] = means[node]
            loss[held] = ((outcome[held] - predicted) / outcome.std()) ** 2
    losses -= losses[losses.mean(axis=1).argmin()].copy()
    close = losses.mean(axis=1) <= losses.std(axis=1) / np.sqrt(len(outcome))
    return pruned(whole, gains, penalties[close.argmax()])


def _gains(splits: Sequence[Split], features: Features, outcome: Floats) -> tuple[dict[int, float], dict[int, float]]:
    """What each split takes off the mean squared error, and each node's mean."""
    members = node_members(splits, features)
    means = {node: float(outcome[units].sum() / max(units.sum(), 1)) for node, units in members.items()}
    explained = {node: float(units.mean()) * means[node] ** 2 for node, units in members.items()}
    nodes = (split.node for split in splits)
    return {node: explained[2 * node] + explained[2 * node + 1] - explained[node] for node in nodes}, means
