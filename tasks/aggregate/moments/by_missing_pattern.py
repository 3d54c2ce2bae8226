"""Computes moments faster by grouping units that belong to exactly the same populations.

With strata a layout has hundreds of columns but few different values, and a group needs only the products of those.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, Sql, in_threads, select, sql
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.cumulative_moments import Running
from liftsift.stats.estimation.accumulators.merge_by_name import merged
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases
from liftsift.tasks.aggregate.moments.column_layout import Layout, with_derived

MOST_PATTERNS, MOST_PRODUCTS = 256, 1_000_000


class Patterns:
    """A unit's pattern is a number, with a digit for each set of units that a layout names and each one's strata."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._parts = [layout.strata.get(each, (each, None, 0)) for each in layout.populations]
        self._digits = {members: 2 for members, _, _ in self._parts if members != exp.true()}
        self._digits |= {strata: number + 1 for _, strata, number in self._parts if strata}
        self.count = math.prod(self._digits.values())

    @cached_property
    def nobody(self) -> Moments:
        return Moments.empty(self.layout.population, len(self._parts))

    @property
    def are_few(self) -> bool:
        return self.count <= min(MOST_PATTERNS, max(MOST_PRODUCTS // len(self.layout.values) ** 2, 1))

    @property
    def code(self) -> exp.Expr:
        code = sql("0")
        for digit, size in self._digits.items():
            code = sql(f"$above * {size} + coalesce($digit::INTEGER, 0)", above=code, digit=digit)
        return code

    def members(self, codes: Ints) -> Bools:
        """Populations × patterns."""
        digits = dict(zip(self._digits, np.unravel_index(codes, [*self._digits.values(), 1]), strict=False))
        everyone = np.ones(len(codes), dtype=bool)
        return np.array(
            [
                (digits.get(members, everyone) == 1) & (digits[strata] == number if strata else everyone)
                for members, strata, number in self._parts
            ]
        )

    def places(self, values: Sequence[int]) -> Ints:
        """Where each column's value is among the numbers of all `values`."""
        return np.argsort(values)[[value for _, value in self.layout.columns]]

    def moments(self, groups: dict[int, Running], day: int, values: Sequence[int]) -> Moments:
        """From a group for each pattern, which has the layout's values in the order of `values`."""
        population, codes = self.layout.population, sorted(code for code, each in groups.items() if each.count[day])
        if not codes:
            return self.nobody
        places = self.places(values)
        members = self.members(np.array(codes, dtype=np.int64)).T.astype(float)
        found = (groups[code].on(day, population, places, member) for code, member in zip(codes, members, strict=True))
        return reduce(Moments.merge, found)


def by_pattern(engine: Engine, patterns: list[Patterns], relation: str, phases: Phases) -> list[list[Moments]]:
    """Each layout's moments in each cell, from one scan."""
    values = list(dict.fromkeys(value for each in patterns for value in each.layout.values))
    columns: dict[str, Sql] = {f"v{n}": sql("coalesce($x::DOUBLE, 0)", x=value) for n, value in enumerate(values)}
    columns |= {
        f"p{n}": sql(f"$cell * {each.count} + $code", cell=phases.cell, code=each.code)
        for n, each in enumerate(patterns)
    }
    wanted = [[f"v{values.index(value)}" for value in each.layout.values] for each in patterns]

    def of_batch(batch: pa.RecordBatch) -> dict[tuple[int, int], Running]:
        found: dict[tuple[int, int], Running] = {}
        for number, names in enumerate(wanted):
            order, runs = grouped(batch.column(f"p{number}").to_numpy())
            rows: Floats = np.empty((len(names), len(order)))
            for row, name in zip(rows, names, strict=True):
                batch.column(name).to_numpy().take(order, out=row, mode="clip")
            found |= {(number, code): Running.of_day(rows[:, own]) for code, own in runs.items()}
        return found

    def work(batches: Iterator[pa.RecordBatch]) -> dict[tuple[int, int], Running]:
        return reduce(merged, in_threads(of_batch, filter(len, batches)), {})

    query = select(columns).from_(with_derived([each.layout for each in patterns], relation), copy=False)
    groups = engine.fold(query, work, merged)
    return [
        [
            each.moments(
                {
                    code % each.count: it
                    for (n, code), it in groups.items()
                    if (n, code // each.count) == (number, cell)
                },
                0,
                range(len(each.layout.values)),
            )
            for cell in range(phases.cells)
        ]
        for number, each in enumerate(patterns)
    ]


def grouped(group: Ints, within: Ints | None = None) -> tuple[Ints, dict[int, slice]]:
    """An order that puts each group together, sorted `within`, and where each then is. All are numbered from 0."""
    key = group if within is None else group * (int(within.max()) + 1) + within
    order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
    edges = [0, *np.cumsum(np.bincount(group)).tolist()]
    return order, {code: slice(start, stop) for code, (start, stop) in enumerate(pairwise(edges)) if start < stop}
