"""Sums units' values by cluster, across a stream of batches that is sorted by cluster."""

import numpy as np

from liftsift.stats.array_types import Floats, Ints


class ClusterTotals:
    """Running totals by cluster. The last cluster is held back, because the next batch may continue it."""

    def __init__(self, width: int) -> None:
        self._totals, self._keys = np.zeros((width, 0)), np.zeros(0, dtype=np.int64)

    def add(self, values: Floats, cluster: Ints | None) -> Floats:
        """Add values (columns × units) and return the totals of the clusters that are now complete.

        With no `cluster`, each unit is its own cluster and the values are returned as they are.
        """
        if cluster is None or not len(cluster):
            return values
        keys, starts = np.unique(np.concatenate([self._keys, cluster]), return_index=True)
        totals = np.add.reduceat(np.hstack([self._totals, values]), starts, axis=1)
        self._totals, self._keys = totals[:, -1:], keys[-1:]
        return totals[:, :-1]

    @property
    def held_back(self) -> Floats:
        """The totals of the last cluster, which are complete once the stream has ended."""
        return self._totals
