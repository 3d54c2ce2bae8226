"""Aggregates values into a grid of rows (such as days) by units. No result depends on the order of the values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from liftsift.stats.array_types import Floats, Ints

# A total that is this small beside its terms is what rounding them left, as of 0.1 + 0.2 − 0.3.
DUST = 4 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Cells:
    """Values assigned to the cells of a grid, numbered row by row, ready to be aggregated by cell.

    If `running`, each row includes the rows above it. A cell with no values has zero for every aggregate.
    """

    cell: Ints
    values: Floats
    shape: tuple[int, int]
    running: bool = False
    times: Callable[[], Ints] | None = None
    """Each value's, where their order is needed."""

    @cached_property
    def count(self) -> Floats:
        return self._added(self.cell, np.ones(len(self.cell)))

    @cached_property
    def sum(self) -> Floats:
        """Added without rounding, so that a purchase and its refund make exactly zero."""
        filled = np.flatnonzero(self.values != 0)
        cell, values = self.cell.take(filled), self.values.take(filled)
        most = int(np.bincount(cell % self.shape[1]).max(initial=0))
        parts = [self._added(cell, part) for part in _exact_parts(values, most)] or [np.zeros(self.shape)]
        total = parts.pop()
        while parts:
            total += parts.pop()
        return total if values.min(initial=0) >= 0 else without_dust(total, self._added(cell, np.abs(values)))

    def extreme(self, of: np.ufunc) -> Floats:
        """By `np.fmax` or `np.fmin`."""
        found = np.full(self.shape, np.nan)
        of.at(found.reshape(-1), self.cell, self.values)
        return np.nan_to_num(self._carried(of, found), copy=False)

    def at_an_end(self, *, last: bool) -> Floats:
        """The value with the first time, or the last. Those that tie are averaged."""
        assert self.times
        times, ends = self.times() * (1 if last else -1), np.full(self.shape[0] * self.shape[1], np.iinfo(np.int64).min)
        np.maximum.at(ends, self.cell, times)
        own = times == ends.take(self.cell)
        tied = Cells(self.cell[own], self.values[own], self.shape)
        found: Floats = np.divide(tied.sum, tied.count, out=np.full(self.shape, np.nan), where=tied.count > 0)
        for row in range(1, len(found) if self.running else 0):
            np.copyto(found[row], found[row - 1], where=np.isnan(found[row]) if last else ~np.isnan(found[row - 1]))
        return np.nan_to_num(found, copy=False)

    def _added(self, cell: Ints, values: Floats) -> Floats:
        grid = np.bincount(cell, values, self.shape[0] * self.shape[1]).astype(float, copy=False)
        return self._carried(np.add, grid.reshape(self.shape))

    def _carried(self, combine: np.ufunc, grid: Floats) -> Floats:
        for row in range(1, len(grid) if self.running else 0):
            combine(grid[row - 1], grid[row], out=grid[row])
        return grid


def without_dust(total: Floats, size: Floats) -> Floats:
    """`size` is the sum of the terms' absolute values."""
    return np.where(np.abs(total) <= DUST * size, 0, total)


def _exact_parts(values: Floats, terms: int) -> Iterator[Floats]:
    """Parts that add up to the values, largest first, each so coarse that a sum of so many `terms` is exact.

    This is the extraction of Rump, Ogita and Oishi, "Accurate floating-point summation".
    """
    room = terms.bit_length() + 1
    while largest := max(values.max(initial=0), -values.min(initial=0)):
        pivot = np.ldexp(1.0, int(np.frexp(largest)[1]) + room)
        part = values + pivot
        part -= pivot
        yield part
        values = values - part
