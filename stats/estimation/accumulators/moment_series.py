"""Accumulates units' moments at each of several points, such as days, while units enter and their values change.

No array of units by points is built. A value is described by the intervals of points over which it stays the same,
and is left out where it is zero. So the cost follows the number of events. Rows are summarised by their interval, and
a point's moments pool the intervals that contain it. Nothing is subtracted as values change, so no precision is lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.group_moments import GroupMoments
from liftsift.stats.estimation.accumulators.moments import Moments, shift_products

# The most numbers in a temporary array.
MAX_ARRAY_SIZE = 4_000_000


@dataclass(frozen=True, eq=False)
class SeriesShape:
    """What a series has moments of: `points` × `cells`, such as days × arms, each with the same columns.

    Column j holds value `value[j]` over population `population[j]`. Units that are in the same populations have the
    same pattern, and `members` (patterns × populations) says which populations those are.
    """

    points: int
    cells: int
    members: Bools
    population: Ints
    value: Ints

    @classmethod
    def of_one_population(cls, points: int, cells: int, values: int) -> SeriesShape:
        return cls(points, cells, np.ones((1, 1), dtype=bool), np.zeros(values, dtype=np.int64), np.arange(values))

    @property
    def groups(self) -> int:
        """The number of groups. A unit's group is its cell times the number of patterns, plus its pattern."""
        return self.cells * len(self.members)


@dataclass(frozen=True, eq=False)
class Intervals:
    """Rows whose `values` hold from the point `start` up to, but not including, the point `stop`."""

    values: Sequence[np.ndarray]
    start: Ints | int
    stop: Ints | int


@dataclass(frozen=True, eq=False)
class MomentSeries:
    """The moments of the fixed and of the changing values, by group and interval, and any clusters' products."""

    shape: SeriesShape
    fixed: GroupMoments
    changing: GroupMoments | None = None
    clusters: ClusterProducts | None = None

    @classmethod
    def of(
        cls,
        shape: SeriesShape,
        group: Ints,
        cluster: Ints | None,
        units: Intervals,
        changes: Intervals | None = None,
        changed_unit: Ints | None = None,
        fixed: GroupMoments | None = None,
    ) -> MomentSeries:
        """Summarise a block of units, which must hold the whole of each `cluster`. Clusters are numbered from 0.

        `units` has a row for each unit: the points at which it counts, and its fixed values. `changes` has the changing
        values, which come first among the values, and are zero wherever no row says otherwise. Its rows belong to the
        units at the positions `changed_unit`, and lie within those units' intervals. To save time, pass
        the `fixed` moments of another series that has the same shape, groups and units.
        """
        series = cls(shape, fixed or GroupMoments.of(units.values, interval_key(shape, group, units)))
        if changes is not None and changed_unit is not None:
            values = [*changes.values, *(value.take(changed_unit) for value in units.values)]
            key = interval_key(shape, group.take(changed_unit), changes)
            series = replace(series, changing=GroupMoments.of(values, key, leading=len(changes.values)))
        if cluster is None:
            return series
        return replace(series, clusters=ClusterProducts.of(shape, group, cluster, units, changes, changed_unit))

    def merge(self, other: MomentSeries) -> MomentSeries:
        return MomentSeries(
            self.shape,
            self.fixed.merge(other.fixed),
            self.changing and other.changing and self.changing.merge(other.changing),
            self.clusters and other.clusters and self.clusters.merge(other.clusters),
        )

    def moments(self) -> list[list[Moments]]:
        """Return each cell's moments at each point, as points × cells."""
        shape = self.shape
        by_point = _pool_by_point(shape, self.fixed)
        if self.changing:
            by_point = _pool_by_point(shape, self.changing).with_zeros(by_point)
        mean, products = _pool_patterns(shape, by_point)
        if self.clusters:
            cluster_products = shift_products(self.clusters.products, self.clusters.centre - mean, shape.population)
            # A constant's totals are exactly zero, however they were rounded.
            varies = products.diagonal(axis1=1, axis2=2) > 0
            cluster_products *= varies[:, :, None] & varies[:, None, :]
            parts = zip(mean, products, cluster_products, self.clusters.counts, strict=True)
            moments = [Moments(shape.population, *part) for part in parts]
        else:
            moments = [
                Moments.of_independent_units(shape.population, *part) for part in zip(mean, products, strict=True)
            ]
        return [moments[start : start + shape.cells] for start in range(0, len(moments), shape.cells)]


@dataclass(frozen=True, eq=False)
class ClusterProducts:
    """For each point and cell: the products of the clusters' totals about a `centre`, and the number of clusters.

    The totals are those of the vectors that `Moments` describes. `counts` is by population.
    """

    population: Ints
    centre: Floats
    products: Floats
    counts: Floats

    @classmethod
    def of(
        cls,
        shape: SeriesShape,
        group: Ints,
        cluster: Ints,
        units: Intervals,
        changes: Intervals | None,
        changed_unit: Ints | None,
    ) -> ClusterProducts:
        """Summarise the arguments of `MomentSeries.of`, a few clusters at a time.

        A cluster is within one cell.
        """
        patterns, clusters = len(shape.members), int(cluster.max()) + 1
        cell, slot = np.empty(clusters, dtype=np.intp), cluster * patterns + group % patterns
        cell[cluster] = group // patterns
        sources = [(replace(units, values=[*units.values, np.ones(len(slot))]), slot)]
        if changes is not None and changed_unit is not None:
            sources.insert(0, (changes, slot.take(changed_unit)))
        width = sum(len(rows.values) for rows, _ in sources) * max(shape.members.shape)
        step, summary = max(MAX_ARRAY_SIZE // (shape.points * width), 1), None
        for first in range(0, clusters, step):
            slots = range(first * patterns, min(first + step, clusters) * patterns)
            totals = np.concatenate([_total_by_point(shape.points, rows, slot, slots) for rows, slot in sources])
            by_population = totals.reshape(*totals.shape[:2], -1, patterns) @ shape.members.astype(float)
            part = cls._of_totals(shape, by_population, cell[first : first + step])
            summary = summary.merge(part) if summary else part
        assert summary
        return summary

    @classmethod
    def _of_totals(cls, shape: SeriesShape, totals: Floats, cell: Ints) -> ClusterProducts:
        """Summarise totals of values × points × clusters × populations, whose last value is the number of units."""
        width, populations = len(shape.population), shape.members.shape[1]
        centre, counts = (np.zeros((shape.points, shape.cells, size)) for size in (width, populations))
        products = np.zeros((shape.points, shape.cells, width + populations, width + populations))
        for index in np.unique(cell):
            own = totals[:, :, cell == index]
            sums, sizes = np.moveaxis(own[shape.value, :, :, shape.population], 0, -1), own[-1]
            column_sizes = sizes[..., shape.population]
            centre[:, index] = sums.sum(axis=1) / np.maximum(column_sizes.sum(axis=1), 1)
            vectors = np.concatenate([sums - column_sizes * centre[:, index, None], sizes], axis=2)
            products[:, index], counts[:, index] = vectors.swapaxes(1, 2) @ vectors, np.count_nonzero(sizes, axis=1)
        return cls(shape.population, *(array.reshape(-1, *array.shape[2:]) for array in (centre, products, counts)))

    def merge(self, other: ClusterProducts) -> ClusterProducts:
        centre = np.where(self.counts[:, self.population] > 0, self.centre, other.centre)
        products = self.products + shift_products(other.products, other.centre - centre, self.population)
        return ClusterProducts(self.population, centre, products, self.counts + other.counts)


def interval_key(shape: SeriesShape, group: Ints, rows: Intervals) -> Ints:
    """Return one number for each row's group, start and stop."""
    key: Ints = np.multiply(group, shape.points + 1, dtype=np.int64)
    key += rows.start
    key *= shape.points + 1
    key += rows.stop
    return key


def _pool_by_point(shape: SeriesShape, by_interval: GroupMoments) -> GroupMoments:
    """Pool the intervals that contain each point. The new key is point × number of groups + group."""
    group, start, stop = np.unravel_index(by_interval.key, (shape.groups, shape.points + 1, shape.points + 1))
    step, parts = max(MAX_ARRAY_SIZE // max(by_interval.products.size, len(group), 1), 1), []
    for first in range(0, shape.points, step):
        points = np.arange(first, min(first + step, shape.points))[:, None]
        point, interval = np.nonzero((start <= points) & (points < stop))
        parts.append(vars(by_interval.pool(interval, (first + point) * shape.groups + group[interval])).values())
    return GroupMoments(*map(np.concatenate, zip(*parts, strict=True)))


def _pool_patterns(shape: SeriesShape, by_point: GroupMoments) -> tuple[Floats, Floats]:
    """Return the columns' means and the products of `Moments`, for each point and cell, from those of its patterns."""
    size, (patterns, populations), width = shape.points * shape.cells, shape.members.shape, len(shape.population)
    cell, pattern = np.divmod(by_point.key, patterns)
    has_column = shape.members[:, shape.population]
    count, means = np.zeros((size, patterns, 1)), np.zeros((size, patterns, width))
    count[cell, pattern, 0] = by_point.count
    means[cell, pattern] = np.where(has_column[pattern], by_point.mean[:, shape.value], 0)

    weights = count * has_column
    origin = np.take_along_axis(means, weights.argmax(axis=1)[:, None], axis=1)
    mean = origin[:, 0] + (weights * (means - origin)).sum(axis=1) / np.maximum(weights.sum(axis=1), 1)
    indicators = np.broadcast_to(shape.members, (size, patterns, populations))
    vectors = np.concatenate([(means - mean[:, None]) * has_column, indicators], axis=2)
    products = (count * vectors).swapaxes(1, 2) @ vectors
    for index in np.unique(pattern):
        groups, columns = np.flatnonzero(pattern == index), np.flatnonzero(has_column[index])
        values = shape.value[columns]
        products[np.ix_(cell[groups], columns, columns)] += by_point.products[np.ix_(groups, values, values)]
    return mean, products


def _total_by_point(points: int, rows: Intervals, slot: Ints, slots: range) -> Floats:
    """Return values × points × slots: the total of the rows in each of these slots whose interval has the point."""
    (chosen,) = np.nonzero((slot >= slots.start) & (slot < slots.stop) & (rows.start < rows.stop))
    entering, leaving = (
        np.broadcast_to(point, slot.shape).take(chosen) * len(slots) + slot.take(chosen) - slots.start
        for point in (rows.start, rows.stop)
    )
    size, totals = (points + 1) * len(slots), np.empty((len(rows.values), points, len(slots)))
    for total, value in zip(totals, rows.values, strict=True):
        known = np.nan_to_num(value.take(chosen).astype(float), copy=False)
        changes = np.bincount(entering, known, size) - np.bincount(leaving, known, size)
        np.cumsum(changes.reshape(points + 1, -1)[:-1], axis=0, out=total)
    return totals
