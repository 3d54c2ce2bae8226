"""Mergeable summaries of one group of units: counts, means and centred co-moments."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from liftsift.stats.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Moments:
    """Moments of columns that need not be observed on the same units.

    Each column belongs to a population: a subset of the group, such as the units whose window has closed, or one
    stratum. A unit's vector holds its deviation from each column's mean (zero outside that column's population),
    then a 0/1 indicator for each population. `products` sums the outer products of those vectors, and
    `cluster_products` those of their totals per cluster. Without clusters the two are equal.

    The indicators make a change of centre a linear map, so merging never subtracts raw sums of squares.
    """

    population: Ints
    mean: Floats
    products: Floats
    cluster_products: Floats
    cluster_counts: Floats

    @classmethod
    def of(cls, values: Floats, present: Bools, population: Ints, cluster: Ints | None = None) -> Moments:
        """Summarise `values` (columns × units), where `present` (populations × units) marks each population's units.

        Column j belongs to population `population[j]`; its values outside that population are ignored.
        """
        width = len(population)
        vectors = np.zeros((width + len(present), present.shape[1]))
        vectors[width:] = present
        mean = np.zeros(width)
        for column, members in enumerate(present[index] for index in population):
            mean[column] = _centre(values[column], members, out=vectors[column])
        products = vectors @ vectors.T
        if cluster is None or not len(cluster):
            return cls(population, mean, products, products, products.diagonal()[width:].copy())
        codes = np.unique(cluster, return_inverse=True)[1]
        totals = np.array([np.bincount(codes, weights=row) for row in vectors])
        return cls(population, mean, products, totals @ totals.T, (totals[width:] > 0).sum(axis=1).astype(float))

    def merge(self, other: Moments) -> Moments:
        """The moments of both groups together. No cluster may have units in both."""
        ours, theirs = self.counts[self.population], other.counts[self.population]
        share = theirs / np.maximum(ours + theirs, 1)
        mean = np.where(ours > 0, self.mean + share * (other.mean - self.mean), other.mean)
        return Moments(
            population=self.population,
            mean=mean,
            products=self._about(mean, self.products) + other._about(mean, other.products),
            cluster_products=self._about(mean, self.cluster_products) + other._about(mean, other.cluster_products),
            cluster_counts=self.cluster_counts + other.cluster_counts,
        )

    def as_one_cluster(self) -> Moments:
        """The same units taken as a single cluster, for a cluster that was summarised in pieces."""
        total = np.concatenate([np.zeros(len(self.mean)), self.counts])
        return replace(self, cluster_products=np.outer(total, total), cluster_counts=(self.counts > 0).astype(float))

    @property
    def counts(self) -> Floats:
        """The number of units in each population."""
        return self.products.diagonal()[len(self.mean) :]

    def count(self, column: int) -> int:
        """The number of units on which a column is observed."""
        return round(float(self.counts[self.population[column]]))

    def clusters(self, column: int) -> int:
        """The number of clusters, or of units if there are none, on which a column is observed."""
        return round(float(self.cluster_counts[self.population[column]]))

    def cluster_size(self, column: int) -> float:
        """The size of the average unit's cluster: 1 without clusters."""
        indicator = len(self.mean) + self.population[column]
        return float(self.cluster_products[indicator, indicator] / self.products[indicator, indicator])

    def _about(self, centre: Floats, products: Floats) -> Floats:
        width = len(self.mean)
        indicator = width + self.population
        shift = self.mean - centre
        moved = products.copy()
        moved[:width] += shift[:, None] * moved[indicator]
        moved[:, :width] += shift[None, :] * moved[:, indicator]
        return moved


def _centre(values: Floats, members: Bools, *, out: Floats) -> float:
    """Write the members' deviations from their mean into `out`, which starts as zeros, and return the mean."""
    count = np.count_nonzero(members)
    if not count:
        return 0.0
    where = True if count == len(members) else members
    # Starting from an observed value leaves a constant column with deviations of exactly zero.
    origin = values[members.argmax()]
    np.subtract(values, origin, out=out, where=where)
    offset = out.sum() / count
    np.subtract(out, offset, out=out, where=where)
    return float(origin + offset)
