"""Accumulates a group's moments on each of several days, as its units enter and their values grow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments


@dataclass(frozen=True, eq=False)
class Running:
    """For each day: the number of units, their values' means, and the centred products of those values."""

    count: Floats
    mean: Floats
    products: Floats

    @classmethod
    def of(cls, moving: Sequence[Floats], fixed: Floats, entry: Ints) -> Running:
        """`moving` is values × days × units, and `fixed` is values × units. A unit counts from the day of its `entry`.

        Units come in order of entry. Sums are taken about the first unit's values, which count whenever any do, so that
        a constant has products of exactly zero.
        """
        width, days, origin = len(moving), len(moving[0]), np.array([each[:, 0] for each in moving])
        steady = np.vstack([fixed - fixed[:, :1], np.ones(len(entry))])
        sums = np.zeros((days, width + len(steady), width + len(steady)))
        gaps = [each - own[:, None] for each, own in zip(moving, origin, strict=True)]
        edges = np.searchsorted(entry, np.arange(days + 1)).tolist()
        for day, (start, stop) in enumerate(pairwise(edges)):
            if start < stop:
                sums[day, width:, width:] = steady[:, start:stop] @ steady[:, start:stop].T
                for each in gaps:
                    each[:day, start:stop] = 0
        np.cumsum(sums, axis=0, out=sums)
        for i, each in enumerate(gaps):
            # Unlike `@`, `dot` lets other threads run however small its result is.
            sums[:, i, width:] = np.dot(steady, each.T).T
            for j in range(i + 1):
                sums[:, i, j] = sums[:, j, i] = np.vecdot(each, gaps[j])
        sums[:, width:, :width] = sums[:, :width, width:].swapaxes(1, 2)
        count, totals = sums[:, -1, -1], sums[:, :-1, -1]
        offset = totals / np.maximum(count, 1)[:, None]
        start_values = np.hstack([origin.T, np.tile(fixed[:, 0], (days, 1))])
        mean = np.where(count[:, None] > 0, start_values + offset, 0)
        return cls(count, mean, sums[:, :-1, :-1] - offset[:, :, None] * totals[:, None])

    @classmethod
    def of_day(cls, values: Floats) -> Running:
        """For a single day, from values × units, which are overwritten."""
        origin = values[:, 0].copy()
        values -= origin[:, None]
        offset = values.mean(axis=1)
        values -= offset[:, None]
        return cls(np.array([float(values.shape[1])]), (origin + offset)[None], np.dot(values, values.T)[None])

    def merge(self, other: Running) -> Running:
        share, gap = other.count / np.maximum(self.count + other.count, 1), other.mean - self.mean
        between = (self.count * share)[:, None, None] * gap[:, :, None] * gap[:, None]
        return Running(
            self.count + other.count, self.mean + share[:, None] * gap, self.products + other.products + between
        )

    def on(self, day: int, population: Ints, value: Ints, member: Floats) -> Moments:
        """Moments whose column j is `value[j]`, for a group whose units are in the populations that `member` marks."""
        live, width = member[population], len(population)
        products = np.zeros((width + len(member),) * 2)
        products[:width, :width] = self.products[day][np.ix_(value, value)] * np.outer(live, live)
        products[width:, width:] = self.count[day] * np.outer(member, member)
        return Moments(population, self.mean[day, value] * live, products, products, self.count[day] * member)
