"""The tree of treatment effects that the report shows, fitted to the transformed outcome.

It is an honest tree: half of the units choose its splits, and the other half estimate the effects in its nodes.
"""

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
from liftsift.stats.bayes.tree_pruning import prune_by_cross_validation
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Columns, NotEstimableError
from liftsift.stats.fdr.p_value_corrections import reject
from liftsift.stats.heterogeneity.subgroups import SubgroupColumns, compare_within, estimate_deviation
from liftsift.stats.testing.confidence_intervals import WelchTest
from liftsift.tasks.explore.factor_encoding import describe_split
from liftsift.tasks.explore.forests.training_sample import TrainingSample

FOLDS = 5


def fit_effect_tree(
    spec: Spec, labels: dict[str, str], sample: TrainingSample, terms: list[Term], settings: Forest, min_leaf: int
) -> tuple[list[TreeNode], list[SplitProbability]]:
    """Return the tree's nodes, and the posterior probability that a tree splits on each factor by each depth."""
    depth, term_factors = settings.tree_depth, np.array([spec.factors.index(term.factor) for term in terms])
    target = transformed_outcome(sample.outcome, sample.treated)
    cart = Cart(sample.features, target, depth=depth, min_leaf=min_leaf)
    posterior_trees = [cart.fit(unit_weights(sample.keys, spec.seed, draw)) for draw in range(settings.trees)]
    probabilities = split_probabilities(posterior_trees, term_factors, depth)

    training = (sample.keys & np.uint64(1)).astype(bool)
    splits = _choose_splits(
        sample.features[training], target[training], sample.keys[training], settings, max(min_leaf // 2, 2)
    )
    held_out = {node: units & ~training for node, units in node_members(splits, sample.features).items()}
    fields = _estimate_nodes(spec, sample, held_out)
    for split in splits:
        term, node = terms[split.feature], split.node
        probability = probabilities[term_factors[split.feature], split.depth - 1]
        fields[node] |= {"factor": term.factor, "probability": probability}
        fields[2 * node]["rule"], fields[2 * node + 1]["rule"] = _describe_children(sample, split, term)
    nodes = [TreeNode.model_validate({**labels, "node": node, "rule": None, **fields[node]}) for node in fields]
    probability_rows = [
        SplitProbability(**labels, factor=factor, depth=level, probability=probability)
        for factor, by_depth in zip(spec.factors, probabilities, strict=False)
        for level, probability in enumerate(by_depth, 1)
    ]
    return nodes, probability_rows


def _choose_splits(features: Features, target: Floats, keys: Keys, settings: Forest, min_leaf: int) -> list[Split]:
    """Fit an unweighted tree and return its splits, pruned by cross-validation if the spec asks for that."""

    def fit_splits(units: Bools) -> list[Split]:
        cart = Cart(features[units], target[units], depth=settings.tree_depth, min_leaf=min_leaf)
        return cart.fit(np.ones(units.sum())).splits()

    # The key's lowest bit chose the training half, so the folds use the others.
    folds = ((keys >> np.uint64(1)) % np.uint64(FOLDS)).astype(np.int64)
    if settings.prune and len(np.unique(folds)) > 1:
        return prune_by_cross_validation(fit_splits, features, target, folds)
    return fit_splits(np.ones(len(target), dtype=bool))


def _describe_children(sample: TrainingSample, split: Split, term: Term) -> tuple[str, str]:
    """Return the rules for a split's two children, in terms of values that occur in the sample."""
    values = sample.features[:, split.feature].astype(np.float64)
    below, above = values[values <= split.threshold].max(), values[values > split.threshold].min()
    is_binary = bool(below == values.min() and above == values.max())
    return describe_split(term, float(below), float(above), is_binary=is_binary)


def _estimate_nodes(spec: Spec, sample: TrainingSample, members: dict[int, Bools]) -> dict[int, dict[str, object]]:
    """Return each node's result fields: its effect, and a test of whether its two children's effects differ.

    A split is confirmed if that test is significant after Benjamini-Hochberg correction over all splits.
    """
    # Each node has two columns in the moments: its units' outcome, and whether that is non-zero.
    present, population = np.array(list(members.values())), np.repeat(np.arange(len(members)), 2)
    levels = {node: SubgroupColumns(Columns(2 * index), 2 * index + 1) for index, node in enumerate(members)}
    arms = [
        Moments.of(
            [sample.outcome[arm], sample.nonzero[arm].astype(float)] * len(members),
            present[:, arm],
            population,
            sample.keys[arm].view(np.int64) if spec.units.cluster else None,
        )
        for arm in (~sample.treated & members[1], sample.treated & members[1])
    ]
    fields: dict[int, dict[str, object]] = {node: {"units": int(units.sum())} for node, units in members.items()}
    effects, p_values = {}, {}
    for node, level in levels.items():
        with suppress(NotEstimableError):
            effects[node] = compare_within(arms, 1, level, proportion=sample.is_proportion)
            low, high = WelchTest.from_comparison(arms, effects[node]).effect_interval(spec.fdr.alpha)
            fields[node] |= {"effect": effects[node].effect.value, "ci_low": low, "ci_high": high}
    for node in levels:
        if 2 * node in effects and 2 * node + 1 in effects:
            with suppress(NotEstimableError):
                p_values[node] = estimate_deviation(
                    arms, 1, levels[node], effects[2 * node], effects[2 * node + 1]
                ).p_value
    is_confirmed = reject(np.array(list(p_values.values())), "bh", spec.heterogeneity_alpha)
    for (node, p_value), confirmed in zip(p_values.items(), is_confirmed, strict=True):
        fields[node] |= {"p_value": p_value, "confirmed": bool(confirmed)}
    return fields
