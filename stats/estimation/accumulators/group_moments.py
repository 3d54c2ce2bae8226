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
class Groups:
    """Rows grouped by their `key`. In the `order` that sorts them, each `distinct` key has a start and a count."""

    key: Ints
    order: Ints
    distinct: Ints
    starts: Ints
    count: Ints

    @classmethod
    def of(cls, key: Ints) -> Groups:
        # NumPy sorts integers of two bytes by counting, so a larger key is sorted by each pair of its bytes.
        shifts = range(16, int(key.max(initial=0)).bit_length(), 16)
        digits = [part.astype(np.uint16) for part in (key, *(key >> shift for shift in shifts))]
        order = np.lexsort(digits) if shifts else digits[0].argsort(kind="stable")
        starts, stops = find_runs(*(digit.take(order, mode="clip") for digit in digits))
        return cls(key, order, key.take(order.take(starts)).astype(np.int64), starts, stops - starts)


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
        return cls.of_groups(values, Groups.of(key), leading)

    @classmethod
    def of_groups(cls, values: Sequence[np.ndarray], groups: Groups, leading: int) -> GroupMoments:
        """Summarise rows that have been grouped already, and keep the products of the `leading` values."""
        values, count = [np.asarray(value, dtype=float) for value in values], groups.count.astype(float)
        has_large_groups = len(groups.order) * leading * len(values) > MIN_WORK_PER_MATRIX_PRODUCT * len(count)
        sum_deviations = _sum_group_by_group if has_large_groups else _sum_value_by_value
        origin, sums, products = sum_deviations(values, groups, leading)
        offset = sums / count[:, None]
        products -= offset[:, :leading, None] * sums[:, None, :]
        return cls(groups.distinct, count, origin + offset, products)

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


def _sum_value_by_value(values: list[Floats], groups: Groups, leading: int) -> tuple[Floats, Floats, Floats]:
    """Return each group's origin (its first row), the sums of its deviations from that, and of their products."""
    origin, sums = np.empty((2, len(groups.count), len(values)))
    products, deviations = np.empty((len(groups.count), leading, len(values))), []
    for j, value in enumerate(values):
        deviation = value.take(groups.order, mode="clip")
        origin[:, j] = deviation.take(groups.starts)
        deviation -= origin[:, j].repeat(groups.count)
        sums[:, j] = np.add.reduceat(deviation, groups.starts)
        if j < leading:
            deviations.append(deviation)
        for i, earlier in enumerate(deviations):
            products[:, i, j] = np.add.reduceat(earlier * deviation, groups.starts)
            if j < leading:
                products[:, j, i] = products[:, i, j]
    return origin, sums, products


def _sum_group_by_group(values: list[Floats], groups: Groups, leading: int) -> tuple[Floats, Floats, Floats]:
    """Return the same as `_sum_value_by_value`, by multiplying a matrix for each group."""
    origin, sums = np.empty((2, len(groups.count), len(values)))
    products = np.empty((len(groups.count), leading, len(values)))
    for index, rows in enumerate(np.split(groups.order, groups.starts[1:])):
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
