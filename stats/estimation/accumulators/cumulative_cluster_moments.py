"""Accumulates the products of clusters' totals on each of several days.

It works on clumps: the units of one cluster that belong to the same populations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments, about

# Clumps wait until they have so many values, since few take as long to summarise as many.
MOST_WAITING = 500_000


@dataclass(frozen=True, eq=False)
class Clumps:
    """The size and means, by day, of clumps: the units of one cluster that belong to the same populations.

    Each array ends in an axis of clumps: `member` is by population, `size` by day, and `mean` by value and day.
    """

    cluster: Ints
    member: Bools
    size: Floats
    mean: Floats

    @classmethod
    def of(
        cls,
        moving: Sequence[Floats],
        fixed: Floats,
        entry: Ints,
        cluster: Ints,
        pattern: Ints,
        members: Callable[[Ints], Bools],
    ) -> Clumps:
        """The first three are as for `Running.of`, in any order. `members` gives populations × patterns."""
        days, order = len(moving[0]), np.lexsort((pattern, cluster))
        cluster, pattern, entry = (each.take(order) for each in (cluster, pattern, entry))
        is_first = np.append(True, (np.diff(cluster) != 0) | (np.diff(pattern) != 0))
        starts, present = np.flatnonzero(is_first), entry <= np.arange(days)[:, None]
        cell = entry * len(starts) + np.cumsum(is_first) - 1

        def entered(values: Floats | None) -> Floats:
            return np.bincount(cell, values, days * len(starts)).reshape(days, -1).cumsum(axis=0, dtype=float)

        totals = [np.add.reduceat(np.where(present, x.take(order, axis=1), 0), starts, axis=1) for x in moving]
        size, totals = entered(None), totals + [entered(each.take(order)) for each in fixed]
        return cls(cluster[starts], members(pattern[starts]), size, np.array(totals) / np.maximum(size, 1))

    def joined(self, other: Clumps) -> Clumps:
        return Clumps(
            *(np.concatenate(x, axis=-1) for x in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def where(self, chosen: Bools) -> Clumps:
        return Clumps(*(each.compress(chosen, axis=-1) for each in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Clustered:
    """The products of clusters' totals by day, for moments whose column j is `value[j]` over `population[j]`.

    Batches must be merged in the order of their clusters. Of each day that is `done`, only the clusters' products and
    counts are valid, and its mean is just their centre.
    """

    population: Ints
    value: Ints
    waiting: Clumps
    done: Sequence[Moments] = ()

    def merge(self, other: Clustered) -> Clustered:
        return replace(self, waiting=self.waiting.joined(other.waiting), done=_merged(self.done, other.done)).settled()

    def settled(self) -> Clustered:
        """The first and the last cluster go on waiting, since other pieces may have more of them."""
        if self.waiting.mean.size < MOST_WAITING:
            return self
        cluster = self.waiting.cluster
        is_whole = (cluster > cluster.min()) & (cluster < cluster.max())
        done = _merged(self.done, self._by_day(self.waiting.where(is_whole)))
        return replace(self, waiting=self.waiting.where(~is_whole), done=done)

    def applied(self, days: Sequence[Moments]) -> list[Moments]:
        """The same units' moments on each day, with their clusters."""
        found = []
        for units, own in zip(days, _merged(self.done, self._by_day(self.waiting)), strict=True):
            products = about(own.cluster_products, own.mean - units.mean, self.population)
            # A constant's totals are exactly zero, however its clumps' means were rounded.
            varies = units.products.diagonal() > 0
            found.append(
                replace(units, cluster_products=products * np.outer(varies, varies), cluster_counts=own.cluster_counts)
            )
        return found

    def _by_day(self, clumps: Clumps) -> list[Moments]:
        return [
            Moments.of([mean[j] for j in self.value], clumps.member & (size > 0), self.population, clumps.cluster, size)
            for size, mean in zip(clumps.size, clumps.mean.swapaxes(0, 1), strict=True)
        ]


def _merged(ours: Sequence[Moments], theirs: Sequence[Moments]) -> Sequence[Moments]:
    return list(map(Moments.merge, ours, theirs)) if ours and theirs else ours or theirs
