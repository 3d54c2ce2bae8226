"""Holds a metric's totals by time and arm, in a form that can be added up over any period."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from liftsift.stats.array_types import Bools, Floats, Ints

ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Sums:
    """One metric's totals by time and arm.

    `powers` sums the powers 0, 1 and 2 of the units' distances from their arm's `centre`. The centre is a mean that was
    observed, so taking squares about the true mean cancels little. A proportion's is zero, which keeps its sums whole.
    Unless a mean was `negative`, the values are assumed never to be.
    """

    powers: Floats
    centre: Floats
    is_proportion: bool
    negative: bool = False

    @classmethod
    def of_successes(cls, shape: tuple[int, int], cells: tuple[Ints, Ints], units: Floats, successes: Floats) -> Sums:
        return cls(_sum_by_cell(shape, cells, [units, successes, successes]), np.zeros(shape[1]), is_proportion=True)

    @classmethod
    def of_means(
        cls, shape: tuple[int, int], cells: tuple[Ints, Ints], units: Floats, mean: Floats, variance: Floats
    ) -> Sums:
        """Sum rows of means and sample variances (over n − 1). Rows that fit values of 0 and 1 count as successes."""
        squares, ones = variance * np.maximum(units - 1, 0), np.round(units * mean)
        of_ones = ones * (units - ones) / np.maximum(units, 1)
        if np.allclose(units * mean, ones, rtol=1e-9, atol=0) and np.allclose(squares, of_ones, rtol=1e-9, atol=0):
            return cls.of_successes(shape, cells, units, ones)
        arm, centre, by_size = cells[1], np.zeros(shape[1]), np.lexsort((mean, units))
        centre[arm[by_size]] = mean[by_size]
        offset = mean - centre[arm]
        powers = _sum_by_cell(shape, cells, [units, units * offset, squares + units * offset**2])
        return cls(powers, centre, is_proportion=False, negative=bool((mean < 0).any()))

    @property
    def units(self) -> Ints:
        """The number of units, by time and arm."""
        return np.asarray(self.powers[0], np.int64)

    def increments(self) -> Sums:
        """Convert running totals to what each time adds."""
        return replace(self, powers=np.array([increments(power, self.powers[0] > 0) for power in self.powers]))

    def over(self, times: slice) -> tuple[Floats, Floats, Floats]:
        """Return each arm's units at some times, their mean, and the sum of their squared deviations from it."""
        units, first, second = self.powers[:, times].sum(axis=1)
        units = np.maximum(units, 0)
        offset = first / np.maximum(units, 1)
        squares = second - first * offset
        return units, self.centre + offset, np.where(squares > ROUNDING * np.abs(second), squares, 0.0)

    def skewness(self, mean: float, variance: float) -> float | None:
        """Return a proportion's skewness, or a lower bound for other values that are never negative.

        Both are the coefficient of variation less its inverse. Return None if that says nothing.
        """
        if variance <= 0 or mean <= 0 or self.negative:
            return None
        least = sqrt(variance) / mean - mean / sqrt(variance)
        return least if self.is_proportion or least > 0 else None


def increments(running: Floats, known: Bools) -> Floats:
    """Return the differences of running totals by time and arm. One that is not `known` adds nothing."""
    latest = np.maximum.accumulate(np.where(known, np.arange(1, len(known) + 1)[:, None], 0))
    from_zero = np.vstack([np.zeros(running.shape[1]), running])
    return np.diff(np.take_along_axis(from_zero, latest, axis=0), axis=0, prepend=0)


def _sum_by_cell(shape: tuple[int, int], cells: tuple[Ints, Ints], powers: list[Floats]) -> Floats:
    """Sum rows into their cells, in the order of their values so that their order in a file changes no rounding."""
    order, totals = np.lexsort(powers), np.zeros((len(powers), *shape))
    for total, power in zip(totals, powers, strict=True):
        np.add.at(total, (cells[0][order], cells[1][order]), power[order])
    return totals
