"""Units to moments, one bounded Arrow batch at a time."""

from itertools import pairwise

import numpy as np
import pyarrow as pa

from liftsift.stats.arrays import Bools, Floats, Ints
from liftsift.stats.moments import Moments
from liftsift.tasks.aggregate.layout import Layout
from liftsift.tasks.engine import Engine, Sql, select, sql
from liftsift.tasks.ingest import Dataset


def stream_moments(engine: Engine, dataset: Dataset, layout: Layout, relation: str) -> list[Moments]:
    """Each arm's moments over the units of `relation`."""
    clustered = dataset.cohort.clusters is not None
    columns: dict[str, Sql] = {
        **{f"p{index}": sql("coalesce($p, FALSE)", p=members) for members, index in layout.populations.items()},
        **{f"v{index}": sql("coalesce($v, 0)::DOUBLE", v=value) for value, index in layout.values.items()},
    }
    query = select(columns, keep="arm, cluster_number").from_(relation)
    # A cluster's units must arrive together. After a join, the order also fixes how sums are rounded.
    if clustered or dataset.logs:
        query = query.order_by("cluster_number", "unit") if clustered else query.order_by("unit")

    population, value = np.array(list(layout.columns), dtype=np.int64).T
    arms = [_Accumulator(population, len(layout.populations)) for _ in dataset.cohort.variants]
    for batch in engine.batches(query):
        arm_of = _array(batch, "arm")
        for arm, accumulator in enumerate(arms):
            rows = np.flatnonzero(arm_of == arm)
            if len(rows):
                accumulator.add(
                    np.stack([_array(batch, f"v{index}")[rows] for index in layout.values.values()])[value],
                    np.stack([_array(batch, f"p{index}")[rows] for index in layout.populations.values()]),
                    _array(batch, "cluster_number")[rows] if clustered else None,
                )
    return [accumulator.result() for accumulator in arms]


def _array(batch: pa.RecordBatch, name: str) -> np.ndarray:
    return np.asarray(batch.column(name).to_numpy(zero_copy_only=False))


class _Accumulator:
    """One arm's moments so far. The last cluster stays open, because the next batch may continue it."""

    def __init__(self, population: Ints, populations: int) -> None:
        self._population = population
        self._empty = Moments.of(np.zeros((len(population), 0)), np.zeros((populations, 0), dtype=bool), population)
        self._closed = self._open = self._empty
        self._open_cluster: int | None = None

    def add(self, values: Floats, present: Bools, cluster: Ints | None) -> None:
        if cluster is None:
            self._closed = self._closed.merge(Moments.of(values, present, self._population))
            return
        continued = int(np.count_nonzero(cluster == self._open_cluster))
        last = max(int(np.searchsorted(cluster, cluster[-1])), continued)
        head, middle, tail = (
            Moments.of(values[:, start:stop], present[:, start:stop], self._population, cluster[start:stop])
            for start, stop in pairwise([0, continued, last, len(cluster)])
        )
        self._open = self._open.merge(head)
        if continued < len(cluster):
            self._closed = self.result().merge(middle)
            self._open, self._open_cluster = tail, int(cluster[-1])

    def result(self) -> Moments:
        return self._closed.merge(self._open.as_one_cluster())
