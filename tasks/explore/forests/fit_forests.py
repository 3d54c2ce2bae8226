"""Bayesian forests, for the metrics that ask for them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from itertools import chain
from operator import call
from typing import Any

import numpy as np

from liftsift.engine import Engine, in_threads
from liftsift.errors import LiftsiftError
from liftsift.formatting import counted
from liftsift.results.heterogeneity import ForestInfo, GroupEffect, SplitProbability, TreeNode
from liftsift.results.stored_forests import FittedForest, Term
from liftsift.spec import Spec
from liftsift.spec.heterogeneity import Forest
from liftsift.stats.array_types import Floats
from liftsift.stats.bayes.forests import Tree, has_own_threads, per_arm_forests
from liftsift.stats.bayes.posteriors import sampled_summary
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.explore.factor_encoding import terms_of
from liftsift.tasks.explore.forests.training_sample import Sample, sample_units
from liftsift.tasks.explore.forests.transformed_outcome_tree import grow
from liftsift.tasks.explore.segment_levels import Levels, levels_of
from liftsift.tasks.ingest import Dataset

log = logging.getLogger(__name__)

FEWEST_IN_AN_ARM, SMALLEST_LEAF, LEAF_SHARE = 100, 50, 0.01
# The draws are fitted in so many parts, side by side. Each takes about as long as the tree that the report shows.
PARTS = 3


@dataclass
class Forests:
    infos: list[ForestInfo] = field(default_factory=list)
    tree: list[TreeNode] = field(default_factory=list)
    split_probabilities: list[SplitProbability] = field(default_factory=list)
    group_effects: list[GroupEffect] = field(default_factory=list)
    fitted: list[FittedForest] = field(default_factory=list)


def require_learner() -> None:
    try:
        import_module("lightgbm")
    except OSError as error:
        raise LiftsiftError(
            "Forests need LightGBM, which cannot load its OpenMP library.\n"
            "Install that: `apt-get install libgomp1` on Debian or Ubuntu, `brew install libomp` on macOS."
        ) from error


def fit_forests(engine: Engine, dataset: Dataset, aggregates: Aggregates) -> Forests:
    require_learner()
    spec, found = dataset.spec, Forests()
    terms, levels = terms_of(engine, dataset), {each: levels_of(engine, dataset, each) for each in spec.factors}
    for name, metric in spec.metrics.items():
        for arm, variant in enumerate(aggregates.variants[1:], 1):
            if metric.forest:
                sample = sample_units(engine, dataset, aggregates, name, arm, terms, list(levels.values()))
                log.info("Fitting forests of %s in %s, on %s", name, variant, counted(len(sample.keys), "unit"))
                _fit(found, spec, {"metric": name, "variant": variant}, metric.forest, sample, terms, levels)
    return found


def _fit(
    found: Forests,
    spec: Spec,
    names: dict[str, str],
    forest: Forest,
    sample: Sample,
    terms: list[Term],
    levels: dict[str, Levels],
) -> None:
    info = {**names, "units": len(sample.keys), "all_units": sample.all_units, "trees": forest.trees}
    if reason := _obstacle(sample):
        found.infos.append(ForestInfo.model_validate({**info, "reason": reason}))
        return
    min_leaf = forest.min_leaf or max(SMALLEST_LEAF, round(LEAF_SHARE * len(sample.keys)))
    groupings = [np.zeros(len(sample.keys), np.int8), *sample.groups]

    def drawn(draws: range) -> list[tuple[tuple[Tree, Tree], list[Floats]]]:
        arrays = (sample.features, sample.outcome, sample.treated, sample.keys)
        own = per_arm_forests(*arrays, draws=draws, depth=forest.depth, min_leaf=min_leaf, seed=spec.seed)
        return [((each.control, each.treatment), each.group_effects(sample.features, groupings)) for each in own]

    parts = 1 if has_own_threads(sample.features) else PARTS
    shares = [range(forest.trees * part // parts, forest.trees * (part + 1) // parts) for part in range(parts)]
    jobs: list[Callable[[], Any]] = [partial(grow, spec, names, sample, terms, forest, min_leaf)]
    jobs += [partial(drawn, each) for each in shares]
    (nodes, chances), *fitted = in_threads(call, jobs) if parts > 1 else map(call, jobs)
    pairs, effects = zip(*chain.from_iterable(fitted), strict=True)
    found.tree += nodes
    found.split_probabilities += chances
    average, *by_factor = (np.transpose(each) for each in zip(*effects, strict=True))
    found.infos.append(ForestInfo.model_validate({**info, **_summary(average[0], spec)}))
    found.fitted.append(FittedForest(**names, terms=terms, draws=list(pairs)))
    for (factor, own), codes, draws in zip(levels.items(), sample.groups, by_factor, strict=True):
        found.group_effects += [
            GroupEffect.model_validate({**names, "factor": factor, "level": level, "units": n, **_summary(each, spec)})
            for level, n, each in zip(own.tests, np.bincount(codes).tolist(), draws, strict=False)
            if n
        ]


def _obstacle(sample: Sample) -> str | None:
    if min(len(np.unique(sample.keys[arm])) for arm in (sample.treated, ~sample.treated)) < FEWEST_IN_AN_ARM:
        return f"A forest needs {FEWEST_IN_AN_ARM} units or clusters in each of the two variants."
    if not np.ptp(sample.outcome):
        return "The metric does not vary."
    return None if np.ptp(sample.features, axis=0).any() else "No factor varies."


def _summary(draws: Floats, spec: Spec) -> dict[str, float]:
    summary = sampled_summary(draws, 1, spec.fdr.alpha)
    return {"effect": summary.mean, "sd": summary.sd, "low": summary.low, "high": summary.high}
