"""Units' values, summed within clusters as the batches go by."""

import numpy as np

from liftsift.stats.array_types import Floats, Ints


class ClusterTotals:
    """The last cluster is held back, because the next batch may continue it. Without clusters nothing is summed."""

    def __init__(self, width: int) -> None:
        self._totals, self._keys = np.zeros((width, 0)), np.zeros(0, dtype=np.int64)

    def closed(self, values: Floats, cluster: Ints | None) -> Floats:
        """Take values (columns × units) in the order of their clusters, and return the totals that are complete."""
        if cluster is None or not len(cluster):
            return values
        keys, starts = np.unique(np.concatenate([self._keys, cluster]), return_index=True)
        totals = np.add.reduceat(np.hstack([self._totals, values]), starts, axis=1)
        self._totals, self._keys = totals[:, -1:], keys[-1:]
        return totals[:, :-1]

    @property
    def rest(self) -> Floats:
        return self._totals
