"""Re-randomises the units into arms many times over, and computes each arm's moments for 100 splits per scan."""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from liftsift.engine import Engine
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.aa_split_moments import add_products, deviations, moments_of
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.tasks.aggregate import Layout
from liftsift.tasks.aggregate.moments.from_unit_batches import Batch, add_arrays, fold_units, stream_moments
from liftsift.tasks.ingest import Dataset

KEYS_PER_BLOCK = 4096
UNITS_PER_UPDATE = 4 * KEYS_PER_BLOCK
SPLITS_PER_SCAN = 100


class RandomAssignment:
    """Assigns keys (units or clusters) to arms in each split. A key's arm does not depend on the metric or batch."""

    def __init__(self, allocation: list[float], seed: int, scan: int) -> None:
        self._edges, self._seed = np.cumsum(allocation)[:-1], (seed, scan)
        self._cached_block = lru_cache(maxsize=2)(self._draw_block)

    def arms(self, keys: Ints) -> Ints:
        """Return each key's arm in each split, as keys × splits. The keys must be in ascending order."""
        blocks, offsets = np.divmod(keys, KEYS_PER_BLOCK)
        return np.concatenate([self._cached_block(int(block))[offsets[blocks == block]] for block in np.unique(blocks)])

    def _draw_block(self, block: int) -> Ints:
        draws = np.random.default_rng([*self._seed, block]).random((KEYS_PER_BLOCK, SPLITS_PER_SCAN))
        return np.searchsorted(self._edges, draws).astype(np.int8)


def random_splits(engine: Engine, dataset: Dataset, layout: Layout, splits: int, seed: int) -> Iterator[list[Moments]]:
    """Yield each arm's moments for each of `splits` random assignments of all units, in the planned allocation."""
    (observed,) = stream_moments(engine, dataset, [layout], "final")
    pooled, allocation = observed.pooled, list(dataset.shares.values())
    clustered = dataset.cohort.clusters is not None

    def accumulate(scan: int, batches: Iterator[Batch]) -> list[Floats]:
        sums = _SplitSums(pooled, len(allocation), RandomAssignment(allocation, seed, scan), clustered=clustered)
        for batch in batches:
            for start in range(0, len(batch.key), UNITS_PER_UPDATE):
                rows = np.arange(start, min(start + UNITS_PER_UPDATE, len(batch.key)))
                sums.add(deviations(*batch.read(0, layout, rows), pooled), batch.key[rows])
        return sums.finish()

    for scan, splits_done in enumerate(range(0, splits, SPLITS_PER_SCAN)):
        totals = fold_units(engine, dataset, [layout], partial(accumulate, scan), add_arrays, keyed=True)
        for split in range(min(SPLITS_PER_SCAN, splits - splits_done)):
            yield [moments_of(pooled, *(total[arm, ..., split] for total in totals)) for arm in range(len(allocation))]


class _SplitSums:
    """Accumulates the cross-products of units and of clusters, and the number of clusters, by arm and split.

    The last cluster's total is held back, because the next units may continue it.
    """

    def __init__(self, pooled: Moments, arms: int, assignment: RandomAssignment, *, clustered: bool) -> None:
        self._assignment, self._clustered = assignment, clustered
        self._populations, size = len(pooled.counts), len(pooled.products)
        self._products = np.zeros((arms, size, size, SPLITS_PER_SCAN))
        self._cluster_products = np.zeros_like(self._products) if clustered else self._products
        self._cluster_counts = np.zeros((arms, self._populations, SPLITS_PER_SCAN))
        self._last_total: Floats = np.zeros((size, 0))
        self._last_key: Ints = np.zeros(0, dtype=np.int64)

    def add(self, vectors: Floats, keys: Ints) -> None:
        """Add units' centred values (columns × units), given in ascending order of their keys."""
        if not self._clustered:
            self._add_clusters(vectors, keys)
            return
        add_products(self._products, vectors, self._populations, self._arm_masks(keys))
        keys, starts = np.unique(np.concatenate([self._last_key, keys]), return_index=True)
        totals = np.add.reduceat(np.hstack([self._last_total, vectors]), starts, axis=1)
        self._add_clusters(totals[:, :-1], keys[:-1])
        self._last_total, self._last_key = totals[:, -1:], keys[-1:]

    def finish(self) -> list[Floats]:
        self._add_clusters(self._last_total, self._last_key)
        return [self._products, self._cluster_products, self._cluster_counts]

    def _add_clusters(self, totals: Floats, keys: Ints) -> None:
        if len(keys):
            masks = self._arm_masks(keys)
            add_products(self._cluster_products, totals, self._populations, masks)
            present = (totals[-self._populations :] > 0).astype(float)
            self._cluster_counts += [present @ mask for mask in masks]

    def _arm_masks(self, keys: Ints) -> list[Bools]:
        """Return, for each arm, which keys are in it in each split."""
        arms = self._assignment.arms(keys)
        return [arms == arm for arm in range(len(self._cluster_counts))]
