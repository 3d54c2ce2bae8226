"""The transformed-outcome tree. Half of the units choose its splits, and the other half measure its effects."""

from contextlib import suppress

import numpy as np

from liftsift.results.heterogeneity import SplitProbability, TreeNode
from liftsift.results.stored_forests import Term
from liftsift.spec import Spec
from liftsift.spec.heterogeneity import Forest
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.bayes.forests import (
    Cart,
    Features,
    Keys,
    Split,
    node_members,
    split_probabilities,
    transformed_outcome,
    unit_weights,
)
from liftsift.stats.bayes.tree_pruning import cross_validated
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Columns, NotEstimableError
from liftsift.stats.fdr.p_value_corrections import reject
from liftsift.stats.heterogeneity.subgroups import Level, compare_within, deviation
from liftsift.stats.testing.confidence_intervals import Uncertainty
from liftsift.tasks.explore.factor_encoding import rules
from liftsift.tasks.explore.forests.training_sample import Sample

FOLDS = 5


def grow(
    spec: Spec, names: dict[str, str], sample: Sample, terms: list[Term], forest: Forest, min_leaf: int
) -> tuple[list[TreeNode], list[SplitProbability]]:
    depth, factor_of = forest.tree_depth, np.array([spec.factors.index(term.factor) for term in terms])
    target = transformed_outcome(sample.outcome, sample.treated)
    cart = Cart(sample.features, target, depth=depth, min_leaf=min_leaf)
    trees = [cart.fit(unit_weights(sample.keys, spec.seed, draw)) for draw in range(forest.trees)]
    chances = split_probabilities(trees, factor_of, depth)
    choosing = (sample.keys & np.uint64(1)).astype(bool)
    splits = _chosen(sample.features[choosing], target[choosing], sample.keys[choosing], forest, max(min_leaf // 2, 2))
    members = node_members(splits, sample.features)
    fields = _measured(spec, sample, {node: units & ~choosing for node, units in members.items()})
    for split in splits:
        term, node = terms[split.feature], split.node
        fields[node] |= {"factor": term.factor, "probability": chances[factor_of[split.feature], split.depth - 1]}
        fields[2 * node]["rule"], fields[2 * node + 1]["rule"] = _rules(sample, split, term)
    nodes = [TreeNode.model_validate({**names, "node": node, "rule": None, **own}) for node, own in fields.items()]
    return nodes, [
        SplitProbability(**names, factor=factor, depth=level, probability=chance)
        for factor, row in zip(spec.factors, chances, strict=False)
        for level, chance in enumerate(row, 1)
    ]


def _chosen(features: Features, target: Floats, keys: Keys, forest: Forest, min_leaf: int) -> list[Split]:
    def splits(units: Bools) -> list[Split]:
        cart = Cart(features[units], target[units], depth=forest.tree_depth, min_leaf=min_leaf)
        return cart.fit(np.ones(units.sum())).splits()

    fold = ((keys >> np.uint64(1)) % np.uint64(FOLDS)).astype(np.int64)
    if forest.prune and len(np.unique(fold)) > 1:
        return cross_validated(splits, features, target, fold)
    return splits(np.ones(len(target), dtype=bool))


def _rules(sample: Sample, split: Split, term: Term) -> tuple[str, str]:
    values = sample.features[:, split.feature].astype(np.float64)
    below, above = values[values <= split.threshold].max(), values[values > split.threshold].min()
    return rules(term, float(below), float(above), binary=bool(below == values.min() and above == values.max()))


def _measured(spec: Spec, sample: Sample, members: dict[int, Bools]) -> dict[int, dict[str, object]]:
    """Each node's effect, and whether its children's differ. BH over those tests says which splits are confirmed."""
    present, population = np.array(list(members.values())), np.repeat(np.arange(len(members)), 2)
    arms = [
        Moments.of(
            [sample.outcome[arm], sample.nonzero[arm].astype(float)] * len(members),
            present[:, arm],
            population,
            sample.keys[arm].view(np.int64) if spec.units.cluster else None,
        )
        for arm in (~sample.treated & members[1], sample.treated & members[1])
    ]
    levels = {node: Level(Columns(2 * index), 2 * index + 1) for index, node in enumerate(members)}
    fields: dict[int, dict[str, object]] = {node: {"units": int(units.sum())} for node, units in members.items()}
    effects, p_values = {}, {}
    for node, level in levels.items():
        with suppress(NotEstimableError):
            effects[node] = compare_within(arms, 1, level, proportion=sample.proportion)
            low, high = Uncertainty.of(arms, effects[node]).effect_bounds(spec.fdr.alpha)
            fields[node] |= {"effect": effects[node].effect.value, "ci_low": low, "ci_high": high}
    for node in levels:
        if 2 * node in effects and 2 * node + 1 in effects:
            with suppress(NotEstimableError):
                p_values[node] = deviation(arms, 1, levels[node], effects[2 * node], effects[2 * node + 1]).p_value
    confirmed = reject(np.array(list(p_values.values())), "bh", spec.heterogeneity_alpha)
    for (node, p_value), holds in zip(p_values.items(), confirmed, strict=True):
        fields[node] |= {"p_value": p_value, "confirmed": bool(holds)}
    return fields
