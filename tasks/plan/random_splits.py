"""Dealing the units out to arms many times over, in one scan of them."""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from liftsift.engine import Engine
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.aa_split_moments import add_products, deviations, moments_of
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.tasks.aggregate import Layout
from liftsift.tasks.aggregate.moments.from_unit_batches import Batch, added, fold_units, stream_moments
from liftsift.tasks.ingest import Dataset

KEYS_A_BLOCK = 4096
SPLITS_A_SCAN = 100


class Dealer:
    """A unit's or cluster's arm in each split follows from the seed and its number, whatever the metric or batch."""

    def __init__(self, shares: list[float], seed: int, scan: int) -> None:
        self._edges, self._seed = np.cumsum(shares)[:-1], (seed, scan)
        self._block = lru_cache(maxsize=2)(self._draw)

    def arms(self, keys: Ints) -> Ints:
        """Keys × splits, for keys in ascending order."""
        blocks = keys // KEYS_A_BLOCK
        return np.concatenate([self._block(int(b))[keys[blocks == b] % KEYS_A_BLOCK] for b in np.unique(blocks)])

    def _draw(self, block: int) -> Ints:
        draws = np.random.default_rng([*self._seed, block]).random((KEYS_A_BLOCK, SPLITS_A_SCAN))
        return np.searchsorted(self._edges, draws).astype(np.int8)


def random_splits(engine: Engine, dataset: Dataset, layout: Layout, splits: int, seed: int) -> Iterator[list[Moments]]:
    """Each arm's moments under each of `splits` new assignments of all units, in the planned shares."""
    (actual,) = stream_moments(engine, dataset, [layout], "final")
    whole, shares = actual.pooled, list(dataset.shares.values())
    clustered = dataset.cohort.clusters is not None

    def work(scan: int, batches: Iterator[Batch]) -> list[Floats]:
        sums = _Sums(whole, len(shares), Dealer(shares, seed, scan), clustered=clustered)
        for batch in batches:
            for start in range(0, len(batch.key), 4 * KEYS_A_BLOCK):
                rows = np.arange(start, min(start + 4 * KEYS_A_BLOCK, len(batch.key)))
                sums.add(deviations(*batch.read(0, layout, rows), whole), batch.key[rows])
        return sums.finished()

    for scan, done in enumerate(range(0, splits, SPLITS_A_SCAN)):
        found = fold_units(engine, dataset, [layout], partial(work, scan), added, keyed=True)
        for split in range(min(SPLITS_A_SCAN, splits - done)):
            yield [moments_of(whole, *arm) for arm in zip(*(each[..., split] for each in found), strict=True)]


class _Sums:
    """The last cluster's total is held back, because the next units may continue it."""

    def __init__(self, whole: Moments, arms: int, dealer: Dealer, *, clustered: bool) -> None:
        self._dealer, self._clustered = dealer, clustered
        self._populations, size = len(whole.counts), len(whole.products)
        self._products = np.zeros((arms, size, size, SPLITS_A_SCAN))
        self._cluster_products = np.zeros_like(self._products) if clustered else self._products
        self._clusters = np.zeros((arms, self._populations, SPLITS_A_SCAN))
        self._open: tuple[Floats, Ints] = np.zeros((size, 0)), np.zeros(0, dtype=np.int64)

    def add(self, vectors: Floats, keys: Ints) -> None:
        if not self._clustered:
            self._add_clusters(vectors, keys)
            return
        add_products(self._products, vectors, self._populations, self._dealt(keys))
        keys, starts = np.unique(np.concatenate([self._open[1], keys]), return_index=True)
        totals = np.add.reduceat(np.hstack([self._open[0], vectors]), starts, axis=1)
        self._add_clusters(totals[:, :-1], keys[:-1])
        self._open = totals[:, -1:], keys[-1:]

    def finished(self) -> list[Floats]:
        self._add_clusters(*self._open)
        return [self._products, self._cluster_products, self._clusters]

    def _add_clusters(self, totals: Floats, keys: Ints) -> None:
        if len(keys):
            dealt = self._dealt(keys)
            add_products(self._cluster_products, totals, self._populations, dealt)
            present = (totals[-self._populations :] > 0).astype(float)
            self._clusters += [present @ arm for arm in dealt]

    def _dealt(self, keys: Ints) -> list[Bools]:
        arm_of = self._dealer.arms(keys)
        return [arm_of == arm for arm in range(len(self._clusters))]
