"""Accumulates the moments of clustered units batch by batch, where a cluster may continue into the next batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments


@dataclass(frozen=True, eq=False)
class ClusterMoments:
    """The moments of a batch of clustered units, whose first and last cluster stay `open`, by their numbers.

    Batches must be merged in the order of their clusters.
    """

    closed: Moments
    open: dict[int, Moments]

    @classmethod
    def of(cls, values: Sequence[Floats], present: Bools, population: Ints, cluster: Ints | None) -> ClusterMoments:
        """As for `Moments.of`, with any clusters in ascending order."""
        if cluster is None or not len(cluster):
            return cls(Moments.of(values, present, population), {})
        second = int(np.searchsorted(cluster, cluster[0], "right"))
        last = max(int(np.searchsorted(cluster, cluster[-1])), second)
        head, middle, tail = (
            Moments.of([each[start:stop] for each in values], present[:, start:stop], population, cluster[start:stop])
            for start, stop in pairwise([0, second, last, len(cluster)])
        )
        return cls(middle, {int(cluster[-1]): tail, int(cluster[0]): head})

    def merge(self, other: ClusterMoments) -> ClusterMoments:
        pieces = self.open | {
            key: self.open[key].merge(it) if key in self.open else it for key, it in other.open.items()
        }
        inner = [pieces.pop(key).as_one_cluster() for key in sorted(pieces)[1:-1]]
        return ClusterMoments(reduce(Moments.merge, [*inner, other.closed], self.closed), pieces)

    def whole(self) -> Moments:
        return reduce(Moments.merge, (self.open[key].as_one_cluster() for key in sorted(self.open)), self.closed)
