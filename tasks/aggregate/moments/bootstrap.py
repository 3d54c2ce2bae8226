"""Computes a metric's moments for each bootstrap draw, with random weights on the units or their clusters."""

from functools import partial

import numpy as np

from liftsift.engine import Block
from liftsift.errors import InputError
from liftsift.spec import Spec
from liftsift.stats.array_types import Floats
from liftsift.stats.bayes.forests import unit_weights
from liftsift.stats.estimation.accumulators.aa_split_moments import add_products, deviations, moments_of
from liftsift.tasks.aggregate.adjustment.estimator_inputs import EstimatorInputs
from liftsift.tasks.aggregate.moments.arm_moments import ArmMoments, compute_moments
from liftsift.tasks.aggregate.moments.column_layout import Layout
from liftsift.tasks.aggregate.units import UnitBlocks, randomisation_key

DRAWS_PER_PASS, UNITS_PER_UPDATE, MAX_NUMBERS = 250, 8192, 50_000_000


def resample(units: UnitBlocks, spec: Spec, inputs: EstimatorInputs) -> list[ArmMoments]:
    """Return the moments for each draw of a metric's `bootstrap`, or none if variants are compared phase by phase."""
    if len(units.phases) > 1:
        return []
    layout = Layout().add_metric(inputs, weighted=spec.estimator(inputs.name) == "weighted")
    (actual,) = compute_moments(units, [layout])
    pooled, arms, draws, seed = actual.pooled, actual.arms, inputs.metric.bootstrap or 0, spec.seed
    size = len(pooled.products)
    if draws > (max_draws := MAX_NUMBERS // (len(arms) * size**2)):
        raise InputError(
            f"metrics.{inputs.name}.bootstrap: with this many covariates and strata, "
            f"at most {max_draws} draws fit in memory. Use fewer draws, covariates or strata."
        )

    def summarise(numbers: range, block: Block) -> Floats:
        sums, (values, present) = np.zeros((len(arms), size, size, len(numbers))), layout.read(block)
        for arm, arm_sums in enumerate(sums):
            members = np.flatnonzero(block["arm"] == arm)
            for rows in (
                np.split(members, range(UNITS_PER_UPDATE, len(members), UNITS_PER_UPDATE)) if len(members) else ()
            ):
                keys = randomisation_key(block)[rows].astype(np.uint64)
                weights = np.column_stack([unit_weights(keys, seed, draw) for draw in numbers])
                vectors = deviations([column[rows] for column in values], present[:, rows], pooled)
                add_products([arm_sums], vectors, len(present), [weights])
        return sums

    resamples = []
    for first in range(0, draws, DRAWS_PER_PASS):
        sums = units.blocks.reduce(partial(summarise, range(first, min(first + DRAWS_PER_PASS, draws))))
        for draw in np.moveaxis(sums, -1, 0):
            cells = [moments_of(pooled, own, own, arm.cluster_counts) for own, arm in zip(draw, arms, strict=True)]
            resamples.append(ArmMoments(layout, cells))
    return resamples
