"""Accumulates the count, the means and the centred cross-products of some values, in each of many groups of rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.array_types import Floats, Ints

# A matrix product for each group is faster than a pass over all rows for each pair of values, if the average group
# needs this many multiplications.
MIN_WORK_PER_MATRIX_PRODUCT = 10_000
# More numbers than this are summarised in halves, whose copies stay in the processor's cache.
MAX_NUMBERS_AT_ONCE, MIN_ROWS_TO_HALVE = 1_000_000, 16_000


@dataclass(frozen=True, eq=False)
class GroupMoments:
    """The moments of each group that has any rows. The first axis of every array is the group, in order of `key`.

    `products[g, i, j]` sums the products of the deviations of values i and j from their means in group g. It may hold
    only the first few i. Sums are taken about an observed value, so values that are large beside their spread keep
    their variance, and a constant has a variance of exactly zero.
    """

    key: Ints
    count: Floats
    mean: Floats
    products: Floats

    @classmethod
    def of(cls, values: Sequence[np.ndarray], key: Ints, leading: int | None = None) -> GroupMoments:
        """Summarise rows by their non-negative `key`. With `leading`, keep the products of only so many values."""
        leading = len(values) if leading is None else leading
        if len(key) * len(values) > MAX_NUMBERS_AT_ONCE and len(key) > MIN_ROWS_TO_HALVE:
            halves = slice(len(key) // 2), slice(len(key) // 2, None)
            first, second = (cls.of([value[half] for value in values], key[half], leading) for half in halves)
            return first.merge(second)
        keys, group, count = _number_groups(key)
        is_worth_sorting = len(group) * leading * len(values) > MIN_WORK_PER_MATRIX_PRODUCT * len(keys)
        sum_deviations = _sum_by_matrix_products if is_worth_sorting else _sum_by_counting
        origin, sums, products = sum_deviations(values, group, count, leading)
        offset = sums / count[:, None]
        products -= offset[:, :leading, None] * sums[:, None, :]
        return cls(keys, count.astype(float), origin + offset, products)

    def merge(self, other: GroupMoments) -> GroupMoments:
        arrays = (np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        both = GroupMoments(*arrays)
        order = np.argsort(both.key, kind="stable")
        return both.pool(order, both.key[order])

    def pool(self, groups: Ints, new_keys: Ints) -> GroupMoments:
        """Pool the groups at these positions by their new keys, which must be ascending. A position may be repeated."""
        starts, stops = find_runs(new_keys)
        count, mean, products = self.count[groups], self.mean[groups], self.products[groups]
        pooled_count, origin = np.add.reduceat(count, starts), mean[starts]
        gaps = mean - np.repeat(origin, stops - starts, axis=0)
        offset = np.add.reduceat(count[:, None] * gaps, starts) / pooled_count[:, None]
        gaps -= np.repeat(offset, stops - starts, axis=0)
        products += (count[:, None] * gaps[:, : products.shape[1]])[:, :, None] * gaps[:, None, :]
        return GroupMoments(new_keys[starts], pooled_count, origin + offset, np.add.reduceat(products, starts))

    def with_zeros(self, everyone: GroupMoments) -> GroupMoments:
        """Add the rows that were left out because their leading values are all zero, and fill in all the products.

        `everyone` has the moments of the other values over all rows, those that were left out included.
        """
        leading, width = self.products.shape[1], self.mean.shape[1]
        mean, products = np.zeros((len(everyone.key), width)), np.zeros((len(everyone.key), width, width))
        mean[:, leading:], products[:, leading:, leading:] = everyone.mean, everyone.products
        groups = np.searchsorted(everyone.key, self.key)
        mean[groups, :leading] = self.mean[:, :leading] * (self.count / everyone.count[groups])[:, None]
        gaps = np.where((self.count < everyone.count[groups])[:, None], self.mean - mean[groups], 0)
        totals = self.count[:, None] * self.mean[:, :leading]
        products[groups, :leading] = self.products + totals[:, :, None] * gaps[:, None, :]
        products[:, leading:, :leading] = products[:, :leading, leading:].swapaxes(1, 2)
        return GroupMoments(everyone.key, everyone.count, mean, products)


def _number_groups(key: Ints) -> tuple[Ints, Ints, Ints]:
    """Return the distinct keys in order, each row's position among them, and each one's number of rows."""
    if key.max(initial=0) > 16 * len(key):
        return np.unique(key, return_inverse=True, return_counts=True)
    count = np.bincount(key)
    keys = np.flatnonzero(count)
    return keys, key if len(keys) == len(count) else (np.cumsum(count > 0) - 1).take(key), count[keys]


def _sum_by_counting(
    values: Sequence[np.ndarray], group: Ints, count: Ints, leading: int
) -> tuple[Floats, Floats, Floats]:
    """Return each group's origin (one of its rows), the sums of its deviations from that, and of their products."""
    groups, width, group = len(count), len(values), group.astype(np.intp, copy=False)
    origin, sums = np.empty((2, groups, width))
    products, some_row, deviations = np.empty((groups, leading, width)), np.empty(groups, dtype=np.intp), []
    if values:
        some_row[group] = np.arange(len(group))
    for j, value in enumerate(values):
        origin[:, j] = value.take(some_row)
        deviation = value - origin[:, j].take(group)
        sums[:, j] = np.bincount(group, deviation, groups)
        if j < leading:
            deviations.append(deviation)
        for i, earlier in enumerate(deviations):
            products[:, i, j] = np.bincount(group, earlier * deviation, groups)
            if j < leading:
                products[:, j, i] = products[:, i, j]
    return origin, sums, products


def _sum_by_matrix_products(
    values: Sequence[np.ndarray], group: Ints, count: Ints, leading: int
) -> tuple[Floats, Floats, Floats]:
    """Return the same as `_sum_by_counting`, by sorting the rows and multiplying a matrix for each group."""
    order = np.argsort(group.astype(np.min_scalar_type(len(count))), kind="stable")
    values = [np.asarray(value, dtype=float) for value in values]
    origin, sums = np.empty((2, len(count), len(values)))
    products = np.empty((len(count), leading, len(values)))
    for index, rows in enumerate(np.split(order, np.cumsum(count)[:-1])):
        matrix = np.empty((1 + len(values), len(rows)))
        for value, own in zip(values, matrix[1:], strict=True):
            value.take(rows, out=own, mode="clip")
        # A first row of ones makes the product give the sums too.
        matrix[0], origin[index] = 1, matrix[1:, 0]
        matrix[1:] -= origin[index, :, None]
        # Unlike `@`, `np.dot` lets other threads run however small its result.
        product = np.dot(matrix[: 1 + leading], matrix.T)
        sums[index], products[index] = product[0, 1:], product[1:, 1:]
    return origin, sums, products
