"""Accumulates what covariances do not show about a column: its range, its counts of 0 and 1, its higher moments."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats


@dataclass(frozen=True)
class Shape:
    """The count, range, mean and higher moments of one column. The default is that of no values.

    `squares`, `cubes` and `fourths` sum those powers of the deviations from the mean. The last may overflow.
    """

    count: int = 0
    zeros: int = 0
    ones: int = 0
    lowest: float = np.inf
    highest: float = -np.inf
    mean: float = 0.0
    squares: float = 0.0
    cubes: float = 0.0
    fourths: float = 0.0

    @classmethod
    def of(cls, values: Floats) -> Shape:
        """Summarise the values that are not NaN."""
        values = np.asarray(values, dtype=float)
        if not len(values):
            return cls()
        lowest, highest = float(values.min()), float(values.max())
        if math.isnan(lowest):
            return cls.of(values.compress(~np.isnan(values)))
        mean = lowest if lowest == highest else float(np.einsum("i->", values)) / len(values)
        zeros, ones = (int(np.count_nonzero(values == tie)) if lowest <= tie <= highest else 0 for tie in (0, 1))
        deviations = values - mean
        squares = deviations * deviations
        with np.errstate(over="ignore"):
            sums = float(deviations @ deviations), float(squares @ deviations), float(squares @ squares)
        return cls(len(values), zeros, ones, lowest, highest, mean, *sums)

    @classmethod
    def from_power_sums(cls, sums: Sequence[float]) -> Shape:
        """Return the moments of values whose mean is near zero, from the sums of their powers 0 to 4."""
        count, first, second, third, fourth = sums
        mean = first / max(count, 1)
        return cls(
            count=round(count),
            mean=mean,
            squares=second - mean * first,
            cubes=third - mean * (3 * second - 2 * mean * first),
            fourths=fourth - mean * (4 * third - mean * (6 * second - 3 * mean * first)),
        )

    def rescaled(self, mean: float, squares: float) -> Shape:
        """Return the moments of the values, once shifted and scaled to this mean and sum of squares."""
        ratio = squares / self.squares if self.squares > 0 else 0.0
        cubes, fourths = self.cubes * ratio * math.sqrt(ratio), self.fourths * ratio * ratio
        return Shape(count=self.count, mean=mean, squares=squares, cubes=cubes, fourths=fourths)

    def merge(self, other: Shape) -> Shape:
        """Merge two summaries as in Pébay, "Formulas for robust, one-pass parallel computation of covariances"."""
        if not (self.count and other.count):
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        ours, theirs = self.count / count, other.count / count
        between = gap * gap * ours * theirs * count
        skew = gap * (between * (ours - theirs) + 3 * (ours * other.squares - theirs * self.squares))
        tails = between * (1 - 3 * ours * theirs) + 6 * (ours**2 * other.squares + theirs**2 * self.squares)
        return Shape(
            count=count,
            zeros=self.zeros + other.zeros,
            ones=self.ones + other.ones,
            lowest=min(self.lowest, other.lowest),
            highest=max(self.highest, other.highest),
            mean=self.mean + theirs * gap,
            squares=self.squares + other.squares + between,
            cubes=self.cubes + other.cubes + skew,
            fourths=self.fourths + other.fourths + gap * (gap * tails + 4 * (ours * other.cubes - theirs * self.cubes)),
        )

    @property
    def skewness(self) -> float | None:
        scale = (self.squares / self.count) ** 1.5 if self.count else 0
        return self.cubes / self.count / scale if scale else None
