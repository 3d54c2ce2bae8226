"""Re-randomises the units into arms many times over, and computes each arm's moments for 100 splits per pass."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from liftsift.engine import Block
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.aa_split_moments import add_products, deviations, moments_of
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.tasks.aggregate import Layout, Units
from liftsift.tasks.aggregate.moments.arm_moments import compute_moments
from liftsift.tasks.aggregate.units import randomisation_key, total_by_cluster

# So many consecutive keys (units or clusters) draw their arms from one random stream.
KEYS_PER_STREAM = 4096
UNITS_PER_UPDATE = 4 * KEYS_PER_STREAM
SPLITS_PER_PASS = 100


def random_splits(
    units: Units, allocation: list[float], layout: Layout, splits: int, seed: int
) -> Iterator[list[Moments]]:
    """Yield each arm's moments for each of `splits` random assignments of all units, in the planned allocation."""
    (observed,) = compute_moments(units, [layout])
    for number, splits_done in enumerate(range(0, splits, SPLITS_PER_PASS)):
        totals = units.blocks.reduce(partial(_summarise, layout, observed.pooled, allocation, (seed, number)))
        for split in range(min(SPLITS_PER_PASS, splits - splits_done)):
            yield [
                moments_of(observed.pooled, *(total[arm, ..., split] for total in totals))
                for arm in range(len(allocation))
            ]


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
    layout: Layout, pooled: Moments, allocation: list[float], seed: tuple[int, int], block: Block
) -> list[Floats]:
    """Return the products of a block's units and of its clusters, and its number of clusters, by arm and split."""
    (values, present), keys, size = layout.read(block), randomisation_key(block), len(pooled.products)
    starts, stops = find_runs(keys)
    arms = draw_arms(keys[starts], allocation, seed)
    cluster, arm_numbers = np.repeat(np.arange(len(starts)), stops - starts), range(len(allocation))
    products, cluster_products = np.zeros((2, len(allocation), size, size, SPLITS_PER_PASS))
    cluster_counts = np.zeros((len(allocation), len(present), SPLITS_PER_PASS))
    is_clustered = len(starts) < len(keys)

    # Each update starts with a cluster's first unit, so that it has whole clusters.
    first_rows = starts[find_runs(starts // UNITS_PER_UPDATE)[0]]
    for rows in map(slice, first_rows, [*first_rows[1:], len(keys)]):
        vectors = deviations([column[rows] for column in values], present[:, rows], pooled)
        masks = [arms[cluster[rows]] == arm for arm in arm_numbers]
        add_products(products, vectors, len(present), masks)
        if is_clustered:
            vectors, masks = (
                total_by_cluster(vectors, keys[rows]),
                [arms[np.unique(cluster[rows])] == arm for arm in arm_numbers],
            )
            add_products(cluster_products, vectors, len(present), masks)
        cluster_counts += [(vectors[-len(present) :] > 0).astype(float) @ mask for mask in masks]
    return [products, cluster_products if is_clustered else products, cluster_counts]
