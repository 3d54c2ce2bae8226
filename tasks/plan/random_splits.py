"""Re-randomises the units into arms many times over, and computes each arm's moments for 100 splits per pass."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from liftsift.engine import Block
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.aa_split_moments import add_products, deviations, moments_of
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.stats.estimation.treatment_effects import Columns
from liftsift.tasks.aggregate import ArmMoments, Layout, UnitBlocks
from liftsift.tasks.aggregate.adjustment.residual_skewness import linearised_error
from liftsift.tasks.aggregate.moments.arm_moments import compute_moments
from liftsift.tasks.aggregate.unit_values import UnitValue, is_known
from liftsift.tasks.aggregate.units import randomisation_key, total_by_cluster

# So many consecutive keys (units or clusters) draw their arms from one random stream.
KEYS_PER_STREAM = 4096
UNITS_PER_UPDATE = 4 * KEYS_PER_STREAM
SPLITS_PER_PASS = 100


def random_splits(
    units: UnitBlocks, allocation: list[float], layout: Layout, splits: int, seed: int, shaped: Sequence[Columns] = ()
) -> Iterator[ArmMoments]:
    """Yield the arms' moments for each of `splits` random assignments of all units, in the planned allocation.

    They include the shapes of the residuals of the estimators that are `shaped`, given by their columns.
    """
    (observed,) = compute_moments(units, [layout])
    errors, arms = [linearised_error(observed, columns) for columns in shaped], range(len(allocation))
    for number, splits_done in enumerate(range(0, splits, SPLITS_PER_PASS)):
        summarise = partial(_summarise, layout, observed.pooled, errors, allocation, (seed, number))
        *totals, power_sums = units.blocks.reduce(summarise)
        for split in range(min(SPLITS_PER_PASS, splits - splits_done)):
            moments = [moments_of(observed.pooled, *(total[arm, ..., split] for total in totals)) for arm in arms]
            shapes = [[Shape.from_power_sums(sums.tolist()) for sums in by_arm[..., split]] for by_arm in power_sums]
            yield ArmMoments(layout, moments, shapes=dict(zip(shaped, shapes, strict=True)))


def draw_arms(keys: Ints, allocation: list[float], seed: tuple[int, int]) -> Ints:
    """Return each key's arm in each split, as keys × splits. The keys must be ascending.

    A key's arm depends on neither the metric nor the block.
    """
    streams, offsets = np.divmod(keys, KEYS_PER_STREAM)
    arms = np.empty((len(keys), SPLITS_PER_PASS), dtype=np.int8)
    for start, stop in zip(*find_runs(streams), strict=True):
        draws = np.random.default_rng([*seed, int(streams[start])]).random((offsets[stop - 1] + 1, SPLITS_PER_PASS))
        arms[start:stop] = np.searchsorted(np.cumsum(allocation)[:-1], draws[offsets[start:stop]])
    return arms  # type: ignore[return-value]


def _summarise(
    layout: Layout,
    pooled: Moments,
    errors: list[UnitValue],
    allocation: list[float],
    seed: tuple[int, int],
    block: Block,
) -> list[Floats]:
    """Return by arm and split a block's products of units and of clusters, its clusters, and its errors' powers."""
    (values, present), keys, size = layout.read(block), randomisation_key(block), len(pooled.products)
    starts, stops = find_runs(keys)
    arms = draw_arms(keys[starts], allocation, seed)
    cluster, arm_numbers = np.repeat(np.arange(len(starts)), stops - starts), range(len(allocation))
    products, cluster_products = np.zeros((2, len(allocation), size, size, SPLITS_PER_PASS))
    cluster_counts = np.zeros((len(allocation), len(present), SPLITS_PER_PASS))
    power_sums = np.zeros((len(errors), len(allocation), 5, SPLITS_PER_PASS))
    error_values, is_clustered = [error.compute(block) for error in errors], len(starts) < len(keys)

    # Each update starts with a cluster's first unit, so that it has whole clusters.
    first_rows = starts[find_runs(starts // UNITS_PER_UPDATE)[0]]
    for rows in map(slice, first_rows, [*first_rows[1:], len(keys)]):
        vectors = deviations([column[rows] for column in values], present[:, rows], pooled)
        masks = [arms[cluster[rows]] == arm for arm in arm_numbers]
        add_products(products, vectors, len(present), masks)
        for sums, error in zip(power_sums, error_values, strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                powers = np.vander(np.nan_to_num(error[rows]), 5, increasing=True).T * is_known(error[rows])
                sums += [powers @ mask for mask in masks]
        if is_clustered:
            vectors, masks = (
                total_by_cluster(vectors, keys[rows]),
                [arms[np.unique(cluster[rows])] == arm for arm in arm_numbers],
            )
            add_products(cluster_products, vectors, len(present), masks)
        cluster_counts += [(vectors[-len(present) :] > 0).astype(float) @ mask for mask in masks]
    return [products, cluster_products if is_clustered else products, cluster_counts, power_sums]
