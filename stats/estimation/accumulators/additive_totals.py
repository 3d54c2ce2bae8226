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
    is_share: bool
    negative: bool = False

    @classmethod
    def of_successes(cls, shape: tuple[int, int], cells: tuple[Ints, Ints], units: Floats, successes: Floats) -> Sums:
        return cls(_gathered(shape, cells, [units, successes, successes]), np.zeros(shape[1]), is_share=True)

    @classmethod
    def of_means(
        cls, shape: tuple[int, int], cells: tuple[Ints, Ints], units: Floats, mean: Floats, variance: Floats
    ) -> Sums:
        """A variance is the sample's, over n − 1. Rows that have the very moments of 0s and 1s are taken for those."""
        squares, ones = variance * np.maximum(units - 1, 0), np.round(units * mean)
        of_ones = ones * (units - ones) / np.maximum(units, 1)
        if np.allclose(units * mean, ones, rtol=1e-9, atol=0) and np.allclose(squares, of_ones, rtol=1e-9, atol=0):
            return cls.of_successes(shape, cells, units, ones)
        arm, centre, by_size = cells[1], np.zeros(shape[1]), np.lexsort((mean, units))
        centre[arm[by_size]] = mean[by_size]
        gap = mean - centre[arm]
        powers = _gathered(shape, cells, [units, units * gap, squares + units * gap**2])
        return cls(powers, centre, is_share=False, negative=bool((mean < 0).any()))

    @property
    def units(self) -> Ints:
        """By time and arm."""
        return np.asarray(self.powers[0], np.int64)

    def increments(self) -> Sums:
        """What each time adds, where these are running totals."""
        return replace(self, powers=np.array([increments(each, self.powers[0] > 0) for each in self.powers]))

    def over(self, times: slice) -> tuple[Floats, Floats, Floats]:
        """Each arm's units, their mean, and the sum of their squared deviations from it."""
        units, first, second = self.powers[:, times].sum(axis=1)
        units = np.maximum(units, 0)
        gap = first / np.maximum(units, 1)
        squares = second - first * gap
        return units, self.centre + gap, np.where(squares > ROUNDING * np.abs(second), squares, 0.0)

    def skewness(self, mean: float, variance: float) -> float | None:
        """A share's own. Values that are never negative have at least the same: their CV less its inverse."""
        if variance <= 0 or mean <= 0 or self.negative:
            return None
        least = sqrt(variance) / mean - mean / sqrt(variance)
        return least if self.is_share or least > 0 else None


def increments(running: Floats, known: Bools) -> Floats:
    """Of running totals by time and arm. Where one is not known, the last that was holds."""
    latest = np.maximum.accumulate(np.where(known, np.arange(1, len(known) + 1)[:, None], 0))
    from_zero = np.vstack([np.zeros(running.shape[1]), running])
    return np.diff(np.take_along_axis(from_zero, latest, axis=0), axis=0, prepend=0)


def _gathered(shape: tuple[int, int], cells: tuple[Ints, Ints], powers: list[Floats]) -> Floats:
    """Rows are added in the order of their values, so that their order in a file does not show in the rounding."""
    order, found = np.lexsort(powers), np.zeros((len(powers), *shape))
    for total, each in zip(found, powers, strict=True):
        np.add.at(total, (cells[0][order], cells[1][order]), each[order])
    return found
