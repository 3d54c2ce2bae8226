"""Accumulates the moments of one group of units: counts, means and centred cross-products, in a form that merges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from liftsift.stats.array_types import Bools, Floats, Ints

# With many strata, each unit has a value in only a small proportion of the columns.
SPARSE_BELOW = 0.15
# A variance this far below the terms that cancelled to give it is rounding error.
ROUNDING = 1e-13
# With more columns than this, it pays to skip those whose weight is zero.
FEW_COLUMNS = 16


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
    unevenness: float = 1.0
    """If the units have weights, the factor by which those raise a mean's variance."""

    @classmethod
    def empty(cls, population: Ints, populations: int) -> Moments:
        products = np.zeros((len(population) + populations,) * 2)
        return cls(population, np.zeros(len(population)), products, products, np.zeros(populations))

    @classmethod
    def of(
        cls, values: Sequence[Floats] | Floats, present: Bools, population: Ints, cluster: Ints | None = None
    ) -> Moments:
        """Summarise `values` (columns × units), where `present` (populations × units) marks each population's units.

        Column j belongs to population `population[j]`, and its values outside that population are ignored.
        """
        width = len(population)
        filled = np.count_nonzero(present, axis=1)[population].sum()
        vectors_of = _sparse_vectors if filled < SPARSE_BELOW * width * present.shape[1] else _dense_vectors
        mean, vectors = vectors_of(values, present, population)
        products = _dense(vectors @ vectors.T)
        if cluster is None or not len(cluster):
            return cls.of_independent_units(population, mean, products)
        codes = np.unique(cluster, return_inverse=True)[1]
        totals = vectors @ sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
        clusters = np.asarray((totals[width:] > 0).sum(axis=1), dtype=float)
        return cls(population, mean, products, _dense(totals @ totals.T), clusters)

    @classmethod
    def of_independent_units(cls, population: Ints, mean: Floats, products: Floats) -> Moments:
        """Return the moments of units that are each a cluster of their own."""
        return cls(population, mean, products, products, products.diagonal()[len(mean) :].copy())

    @classmethod
    def of_totals(cls, population: Ints, present: Bools, count: float, mean: Floats, squares: Floats) -> Moments:
        """Summarise units that are all `present` in the same populations. No two columns may vary together."""
        if not count:
            return cls.empty(population, len(present))
        width = len(population)
        products = np.diag(np.concatenate([squares, np.zeros(len(present))]))
        products[width:, width:] = count * np.outer(present, present)
        return cls(population, mean, products, products, np.where(present, count, 0.0))

    def select_columns(self, columns: Sequence[int]) -> Moments:
        """Return the moments of some of the columns, in that order, with every population."""
        kept = np.ix_(*2 * [[*columns, *range(len(self.mean), len(self.products))]])
        population, mean = self.population[list(columns)], self.mean[list(columns)]
        return Moments(population, mean, self.products[kept], self.cluster_products[kept], self.cluster_counts)

    def merge(self, other: Moments) -> Moments:
        """Return the moments of both groups together. No cluster may have units in both."""
        if not (self.counts.any() and other.counts.any()):
            return self if self.counts.any() else other
        ours, theirs = self.counts[self.population], other.counts[self.population]
        weight = theirs / np.maximum(ours + theirs, 1)
        mean = np.where(ours > 0, self.mean + weight * (other.mean - self.mean), other.mean)
        products = cluster_products = self._about(mean, self.products) + other._about(mean, other.products)
        if any(group.cluster_products is not group.products for group in (self, other)):
            cluster_products = self._about(mean, self.cluster_products) + other._about(mean, other.cluster_products)
        return Moments(self.population, mean, products, cluster_products, self.cluster_counts + other.cluster_counts)

    def recentred(self, mean: Floats) -> Moments:
        """Return the same sums about the true `mean`, if they were taken about some other centre."""
        products, cluster_products = (self._about(mean, matrix) for matrix in (self.products, self.cluster_products))
        # What cancels to rounding error is a constant column, whose deviations must be exactly zero.
        varies = products.diagonal() > 1e-12 * self.products.diagonal()
        kept = np.outer(varies, varies)
        return replace(self, mean=mean, products=products * kept, cluster_products=cluster_products * kept)

    def scaled(self, columns: Sequence[int], factor: float) -> Moments:
        """Return the moments that the units would have if those columns were multiplied by a factor."""
        factors = np.ones(len(self.products))
        factors[list(columns)] = factor
        both = np.outer(factors, factors)
        mean = self.mean * factors[: len(self.mean)]
        return replace(self, mean=mean, products=self.products * both, cluster_products=self.cluster_products * both)

    def repeated(self, times: float) -> Moments:
        """Return the moments of that many groups like this one."""
        products, cluster_products = times * self.products, times * self.cluster_products
        return Moments(self.population, self.mean, products, cluster_products, times * self.cluster_counts)

    @property
    def counts(self) -> Floats:
        """The number of units in each population."""
        return self.products.diagonal()[len(self.mean) :]

    def count(self, column: int) -> int:
        """Return the number of units on which a column is observed."""
        return self._sizes[0][column]

    def clusters(self, column: int) -> int:
        """Return the number of clusters, or of units if there are none, on which a column is observed."""
        return self._sizes[1][column]

    def cluster_size(self, column: int) -> float:
        """Return the size of the average unit's cluster, which is 1 without clusters."""
        indicator = len(self.mean) + self.population[column]
        return float(self.cluster_products[indicator, indicator] / self.products[indicator, indicator])

    def variance_of_sum(self, weights: Floats) -> float:
        """Return the variance of the sum, over the units, of a weighted sum of their columns."""
        variance = self.covariance_of_sums(weights, weights)
        rounding_error = ROUNDING * (weights * weights).dot(self.products.diagonal()[: len(weights)])
        return 0.0 if variance <= rounding_error else variance

    def covariance_of_sums(self, first: Floats, second: Floats) -> float:
        """Return the covariance of two such sums, given their weights."""
        if (width := len(first)) <= FEW_COLUMNS:
            return float(first.dot(self.cluster_products[:width, :width]).dot(second))
        (rows,), (columns,) = first.nonzero(), second.nonzero()
        return float(first[rows].dot(self.cluster_products.take(rows, 0).take(columns, 1)).dot(second[columns]))

    @cached_property
    def _sizes(self) -> list[list[int]]:
        """Each column's number of units, and then each one's number of clusters."""
        return [list(map(round, counts[self.population].tolist())) for counts in (self.counts, self.cluster_counts)]

    def _about(self, centre: Floats, products: Floats) -> Floats:
        return shift_products(products, self.mean - centre, self.population)


def shift_products(products: Floats, shift: Floats, population: Ints) -> Floats:
    """Return a matrix of products, or a stack of them, about a centre that lies `shift` below the mean."""
    width = len(population)
    moved = products.copy()
    moved[..., :width, :] += shift[..., :, None] * moved[..., width + population, :]
    moved[..., :width] += shift[..., None, :] * moved[..., width + population]
    return moved


def _dense_vectors(values: Sequence[Floats] | Floats, present: Bools, population: Ints) -> tuple[Floats, Any]:
    vectors, mean = np.zeros((len(population) + len(present), present.shape[1])), np.zeros(len(population))
    vectors[len(population) :] = present
    members = [slice(None) if row.all() else np.flatnonzero(row) for row in present]
    for column, units in enumerate(members[index] for index in population):
        mean[column], vectors[column][units] = _centred(values[column][units])
    return mean, vectors


def _sparse_vectors(values: Sequence[Floats] | Floats, present: Bools, population: Ints) -> tuple[Floats, Any]:
    members = [np.flatnonzero(row) for row in present]
    units = [*(members[index] for index in population), *members]
    starts = np.cumsum([0, *map(len, units)])
    entries, mean = np.ones(starts[-1]), np.zeros(len(population))
    for column, rows in enumerate(units[: len(population)]):
        mean[column], entries[starts[column] : starts[column + 1]] = _centred(values[column][rows])
    return mean, sparse.csr_array((entries, np.concatenate(units), starts), (len(units), present.shape[1]))


def _dense(matrix: Any) -> Floats:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def _centred(values: Floats) -> tuple[float, Floats]:
    """Return the mean, and the deviations from it."""
    if not len(values):
        return 0.0, values
    # Starting from an observed value leaves a constant column with deviations of exactly zero.
    deviations = np.subtract(values, values[0], dtype=float)
    offset = deviations.sum() / len(values)
    deviations -= offset
    return float(values[0] + offset), deviations
