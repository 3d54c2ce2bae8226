"""Fits Bayesian forests for the metrics that set `forest`, and summarises the effects that they predict."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from operator import call
from typing import Any, NamedTuple

import numpy as np

from liftsift.engine import Engine, in_threads
from liftsift.errors import LiftsiftError
from liftsift.formatting import pluralize
from liftsift.results.heterogeneity import ForestInfo, GroupEffect, SplitProbability, TreeNode
from liftsift.results.stored_forests import FittedForest, Term
from liftsift.spec import Spec
from liftsift.spec.heterogeneity import Forest
from liftsift.stats.array_types import Floats
from liftsift.stats.bayes.forests import Tree, draw_per_arm_trees, uses_lightgbm_threads
from liftsift.stats.bayes.posteriors import summarise_draws
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.explore.factor_encoding import encode_factors
from liftsift.tasks.explore.forests.training_sample import TrainingSample, sample_units
from liftsift.tasks.explore.forests.transformed_outcome_tree import fit_effect_tree
from liftsift.tasks.explore.segment_levels import SegmentLevels, find_levels
from liftsift.tasks.ingest import Dataset

log = logging.getLogger(__name__)

MIN_UNITS_PER_ARM = 100
# By default a leaf holds at least this many units, and at least this proportion of the sample.
MIN_LEAF_UNITS, MIN_LEAF_PROPORTION = 50, 0.01
# The draws are fitted in this many parallel jobs. Each then takes about as long as the tree that the report shows.
DRAW_JOBS = 3


@dataclass
class Forests:
    """The forests' rows for the results, and in `fitted` the trees themselves."""

    infos: list[ForestInfo] = field(default_factory=list)
    tree: list[TreeNode] = field(default_factory=list)
    split_probabilities: list[SplitProbability] = field(default_factory=list)
    group_effects: list[GroupEffect] = field(default_factory=list)
    fitted: list[FittedForest] = field(default_factory=list)


class _Draw(NamedTuple):
    """One posterior draw: control's and the treatment's tree, and the effects that they predict."""

    trees: tuple[Tree, Tree]
    average_effect: float
    level_effects_by_factor: list[Floats]


def require_lightgbm() -> None:
    """Raise an error that says what to install if LightGBM cannot be loaded."""
    try:
        import_module("lightgbm")
    except OSError as error:
        raise LiftsiftError(
            "Forests need LightGBM, which cannot load its OpenMP library.\n"
            "Install that: `apt-get install libgomp1` on Debian or Ubuntu, `brew install libomp` on macOS."
        ) from error


def fit_forests(engine: Engine, dataset: Dataset, aggregates: Aggregates) -> Forests:
    """Fit a forest for each treatment, on each metric that asks for one."""
    require_lightgbm()
    spec, forests = dataset.spec, Forests()
    terms = encode_factors(engine, dataset)
    levels = {factor: find_levels(engine, dataset, factor) for factor in spec.factors}
    for name, metric in spec.metrics.items():
        if not metric.forest:
            continue
        for arm, variant in enumerate(aggregates.variants[1:], 1):
            sample = sample_units(engine, dataset, aggregates, name, arm, terms, list(levels.values()))
            log.info("Fitting forests of %s in %s, on %s", name, variant, pluralize(len(sample.keys), "unit"))
            _add_forest(forests, spec, {"metric": name, "variant": variant}, metric.forest, sample, terms, levels)
    return forests


def _add_forest(
    forests: Forests,
    spec: Spec,
    labels: dict[str, str],
    settings: Forest,
    sample: TrainingSample,
    terms: list[Term],
    levels: dict[str, SegmentLevels],
) -> None:
    """Fit the forest of one metric in one variant, and add its rows and trees to `forests`."""
    info = {**labels, "units": len(sample.keys), "all_units": sample.all_units, "trees": settings.trees}
    if reason := _reason_not_to_fit(sample):
        forests.infos.append(ForestInfo.model_validate({**info, "reason": reason}))
        return
    min_leaf = settings.min_leaf or max(MIN_LEAF_UNITS, round(MIN_LEAF_PROPORTION * len(sample.keys)))
    job_count = 1 if uses_lightgbm_threads(sample.features) else DRAW_JOBS
    jobs: list[Callable[[], Any]] = [partial(fit_effect_tree, spec, labels, sample, terms, settings, min_leaf)]
    for job in range(job_count):
        numbers = range(settings.trees * job // job_count, settings.trees * (job + 1) // job_count)
        jobs.append(partial(_fit_draws, sample, numbers, depth=settings.depth, min_leaf=min_leaf, seed=spec.seed))
    (nodes, split_probabilities), *draws_by_job = in_threads(call, jobs) if job_count > 1 else map(call, jobs)
    draws: list[_Draw] = [draw for job_draws in draws_by_job for draw in job_draws]

    forests.tree += nodes
    forests.split_probabilities += split_probabilities
    forests.fitted.append(FittedForest(**labels, terms=terms, draws=[draw.trees for draw in draws]))
    average = _posterior_fields(np.array([draw.average_effect for draw in draws]), spec)
    forests.infos.append(ForestInfo.model_validate({**info, **average}))
    for index, (factor, factor_levels) in enumerate(levels.items()):
        level_sizes = np.bincount(sample.level_indices[index]).tolist()
        level_draws = np.transpose([draw.level_effects_by_factor[index] for draw in draws])
        for level, units, effects in zip(factor_levels.names, level_sizes, level_draws, strict=False):
            if units:
                fields = {
                    **labels,
                    "factor": factor,
                    "level": level,
                    "units": units,
                    **_posterior_fields(effects, spec),
                }
                forests.group_effects.append(GroupEffect.model_validate(fields))


def _fit_draws(sample: TrainingSample, numbers: range, *, depth: int, min_leaf: int, seed: int) -> list[_Draw]:
    """Fit the posterior draws that have these numbers."""
    groupings = [np.zeros(len(sample.keys), np.int8), *sample.level_indices]
    arrays = (sample.features, sample.outcome, sample.treated, sample.keys)
    draws = []
    for draw in draw_per_arm_trees(*arrays, draws=numbers, depth=depth, min_leaf=min_leaf, seed=seed):
        (average_effect,), *level_effects = draw.group_effects(sample.features, groupings)
        draws.append(_Draw((draw.control, draw.treatment), average_effect, level_effects))
    return draws


def _reason_not_to_fit(sample: TrainingSample) -> str | None:
    if min(len(np.unique(sample.keys[arm])) for arm in (sample.treated, ~sample.treated)) < MIN_UNITS_PER_ARM:
        return f"A forest needs {MIN_UNITS_PER_ARM} units or clusters in each of the two variants."
    if not np.ptp(sample.outcome):
        return "The metric does not vary."
    return None if np.ptp(sample.features, axis=0).any() else "No factor varies."


def _posterior_fields(draws: Floats, spec: Spec) -> dict[str, float]:
    summary = summarise_draws(draws, 1, spec.fdr.alpha)
    return {"effect": summary.mean, "sd": summary.sd, "low": summary.low, "high": summary.high}
