"""Computes a metric's moments for each bootstrap draw, with random weights on the units or their clusters."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from liftsift.engine import Engine
from liftsift.errors import InputError
from liftsift.stats.array_types import Floats
from liftsift.stats.bayes.forests import unit_weights
from liftsift.stats.estimation.accumulators.aa_split_moments import add_products, deviations, moments_of
from liftsift.tasks.aggregate.adjustment.estimator_inputs import EstimatorInputs
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.aggregate.moments.column_layout import Layout
from liftsift.tasks.aggregate.moments.from_unit_batches import ArmMoments, Batch, add_arrays, fold_units, stream_moments
from liftsift.tasks.ingest import Dataset

DRAWS_A_SCAN, UNITS_AT_ONCE, MOST_NUMBERS = 250, 8192, 50_000_000


def resamples(engine: Engine, dataset: Dataset, inputs: EstimatorInputs) -> list[ArmMoments]:
    """One for each draw of its `bootstrap`. There are none where the variants are compared phase by phase."""
    if len(phases_of(dataset.cohort.entries)) > 1:
        return []
    layout = Layout().add(inputs, weighted=dataset.spec.estimator(inputs.name) == "weighted")
    (actual,) = stream_moments(engine, dataset, [layout], "final")
    whole, draws, seed = actual.pooled, inputs.metric.bootstrap or 0, dataset.spec.seed
    size, populations = len(whole.products), len(whole.counts)
    if draws > (most := MOST_NUMBERS // (len(actual.arms) * size**2)):
        raise InputError(
            f"metrics.{inputs.name}.bootstrap: with this many covariates and strata, "
            f"at most {most} draws fit in memory. "
            "Use fewer draws, covariates or strata."
        )

    def work(numbers: range, batches: Iterator[Batch]) -> list[Floats]:
        sums = [np.zeros((size, size, len(numbers))) for _ in actual.arms]
        for batch in batches:
            for arm, rows in batch.by("arm"):
                for part in np.array_split(rows, 1 + len(rows) // UNITS_AT_ONCE):
                    keys = batch.key[part].astype(np.uint64)
                    weights = np.column_stack([unit_weights(keys, seed, draw) for draw in numbers])
                    add_products([sums[arm]], deviations(*batch.read(0, layout, part), whole), populations, [weights])
        return sums

    found = []
    for first in range(0, draws, DRAWS_A_SCAN):
        numbers = range(first, min(first + DRAWS_A_SCAN, draws))
        sums = fold_units(engine, dataset, [layout], partial(work, numbers), add_arrays, keyed=True)
        for draw in zip(*(np.moveaxis(each, -1, 0) for each in sums), strict=True):
            arms = [moments_of(whole, own, own, arm.cluster_counts) for own, arm in zip(draw, actual.arms, strict=True)]
            found.append(ArmMoments(layout, arms))
    return found
