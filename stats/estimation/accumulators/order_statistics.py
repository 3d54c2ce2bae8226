"""Finds exact order statistics, such as the median, of values that come in blocks, in bounded memory.

A first pass keeps every k-th of each block's sorted values, which brackets any order statistic. A second pass collects
the few values inside the brackets. If k is 1, the first pass is enough.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats, Ints


@dataclass(frozen=True, eq=False)
class QuantileSketch:
    """The number of values, and every `step`-th of each block's sorted values."""

    step: int
    count: int
    blocks: tuple[Floats, ...]

    @classmethod
    def of(cls, values: Floats, step: int) -> QuantileSketch:
        return cls(step, len(values), (np.sort(values)[step - 1 :: step].copy(),))

    def merge(self, other: QuantileSketch) -> QuantileSketch:
        return QuantileSketch(self.step, self.count + other.count, self.blocks + other.blocks)

    def bracket(self, ranks: Ints) -> tuple[Floats, Floats]:
        """Return a lower and an upper bound on the value of each rank. Ranks count from 0."""
        kept = np.sort(np.concatenate([[-np.inf, np.inf], *self.blocks]))
        # Each block can have up to step − 1 values below a kept value that no smaller kept value stands for.
        unseen = len(self.blocks) * (self.step - 1)
        low = np.clip((ranks - unseen) // self.step + 1, 0, len(kept) - 2)
        return kept[low], kept[np.minimum(ranks // self.step + 1, len(kept) - 1)]


@dataclass(frozen=True, eq=False)
class BracketedValues:
    """For each bracket from `low` to `high`: the number of values `at_most_low`, and the values strictly `inside`."""

    low: Floats
    high: Floats
    at_most_low: Ints
    inside: list[Floats]

    @classmethod
    def of(cls, values: Floats, low: Floats, high: Floats) -> BracketedValues:
        values = np.sort(values)
        starts, stops = np.searchsorted(values, low, "right"), np.searchsorted(values, high)
        return cls(low, high, starts, [values[start:stop].copy() for start, stop in zip(starts, stops, strict=True)])

    def merge(self, other: BracketedValues) -> BracketedValues:
        inside = [np.concatenate(pair) for pair in zip(self.inside, other.inside, strict=True)]
        return BracketedValues(self.low, self.high, self.at_most_low + other.at_most_low, inside)

    def values_at(self, ranks: Ints) -> Floats:
        """Return the value of each rank, given in the order of the brackets."""
        found = np.empty(len(ranks))
        for index, inside in enumerate(self.inside):
            candidates = np.concatenate([[self.low[index]], np.sort(inside), [self.high[index]]])
            found[index] = candidates[np.clip(ranks[index] - self.at_most_low[index] + 1, 0, len(inside) + 1)]
        return found
