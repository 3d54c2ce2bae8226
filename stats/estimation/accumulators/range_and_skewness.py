"""Accumulates what covariances do not show about a column: its range, its counts of 0 and 1, and its skewness."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats


@dataclass(frozen=True)
class Shape:
    """The count, range, mean and skewness of one column. The default is that of no values.

    `squares` and `cubes` sum those powers of the deviations from the mean.
    """

    count: int = 0
    zeros: int = 0
    ones: int = 0
    lowest: float = np.inf
    highest: float = -np.inf
    mean: float = 0.0
    squares: float = 0.0
    cubes: float = 0.0

    @classmethod
    def of(cls, values: Floats) -> Shape:
        """Summarise the values that are not NaN."""
        values = np.asarray(values, dtype=float)
        if np.isnan(total := values.sum()):
            return cls.of(values.compress(~np.isnan(values)))
        if not len(values):
            return cls()
        lowest, highest = float(values.min()), float(values.max())
        mean = lowest if lowest == highest else float(total) / len(values)
        zeros, ones = (int(np.count_nonzero(values == tie)) if lowest <= tie <= highest else 0 for tie in (0, 1))
        deviations = values - mean
        squares = deviations * deviations
        return cls(len(values), zeros, ones, lowest, highest, mean, float(squares.sum()), float(squares @ deviations))

    def merge(self, other: Shape) -> Shape:
        """Merge two summaries as in Pébay, "Formulas for robust, one-pass parallel computation of covariances"."""
        if not (self.count and other.count):
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        ours, theirs = self.count / count, other.count / count
        between = gap * gap * ours * theirs * count
        skew = gap * (between * (ours - theirs) + 3 * (ours * other.squares - theirs * self.squares))
        return Shape(
            count=count,
            zeros=self.zeros + other.zeros,
            ones=self.ones + other.ones,
            lowest=min(self.lowest, other.lowest),
            highest=max(self.highest, other.highest),
            mean=self.mean + theirs * gap,
            squares=self.squares + other.squares + between,
            cubes=self.cubes + other.cubes + skew,
        )

    @property
    def skewness(self) -> float | None:
        scale = (self.squares / self.count) ** 1.5 if self.count else 0
        return self.cubes / self.count / scale if scale else None
