"""Units to moments, one bounded Arrow batch at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import pairwise

import numpy as np
from sqlglot import exp

from liftsift.stats.arrays import Bools, Floats, Ints
from liftsift.stats.moments import Moments
from liftsift.tasks.aggregate.layout import Layout
from liftsift.tasks.engine import Engine, Sql, select, sql
from liftsift.tasks.ingest import Dataset


@dataclass(frozen=True)
class Summarised:
    """Each variant's moments, control first, and what their columns are."""

    layout: Layout
    arms: list[Moments]

    @cached_property
    def pooled(self) -> Moments:
        return reduce(Moments.merge, self.arms)


class Batch:
    """Some units, in the order of their `key`: the number of their cluster, or else their own."""

    def __init__(self, columns: dict[str, np.ndarray], names: list[tuple[list[str], list[str]]]) -> None:
        self._columns, self._names = columns, names
        self.arm = columns["arm"]

    @property
    def key(self) -> Ints:
        return self._columns["key"]

    def read(self, number: int, layout: Layout, rows: Ints) -> tuple[list[Floats], Bools]:
        """The columns and populations of one of the layouts."""
        populations, values = ([self._columns[name][rows] for name in names] for names in self._names[number])
        return [values[value] for _, value in layout.columns], np.stack(populations)

    def by_arm(self) -> Iterator[tuple[int, Ints]]:
        return ((int(arm), np.flatnonzero(self.arm == arm)) for arm in np.unique(self.arm))


def with_derived(layouts: list[Layout], relation: str) -> exp.Subquery:
    derived = {name: value for layout in layouts for name, value in layout.derived.items()}
    return select(derived, keep="*").from_(relation).subquery("derived")


def unit_batches(engine: Engine, dataset: Dataset, layouts: list[Layout], relation: str) -> Iterator[Batch]:
    clustered = dataset.cohort.clusters is not None
    # A cluster's units must arrive together. After a join, the order also fixes how sums are rounded.
    ordered = not dataset.units.lazy
    columns: dict[str, Sql] = {"key": "cluster_number" if clustered else "unit"} if ordered else {}

    @cache
    def named(template: str, value: exp.Expr) -> str:
        name = f"c{len(columns)}"
        columns[name] = sql(template, x=value)
        return name

    names = [
        (
            [named("coalesce($x, FALSE)", each) for each in layout.populations],
            [named("coalesce($x, 0)::DOUBLE", each) for each in layout.values],
        )
        for layout in layouts
    ]
    query = select(columns, keep="arm").from_(with_derived(layouts, relation))
    if ordered and (clustered or dataset.logs or dataset.spec.units.id):
        query = query.order_by("cluster_number", "unit") if clustered else query.order_by("unit")
    for batch in engine.batches(query):
        yield Batch({name: batch.column(name).to_numpy(zero_copy_only=False) for name in batch.schema.names}, names)


def stream_moments(engine: Engine, dataset: Dataset, layouts: list[Layout], relation: str) -> list[Summarised]:
    """Every layout's moments over the units of `relation`, from one scan."""
    clustered = dataset.cohort.clusters is not None
    totals = [[_Accumulator(layout) for _ in dataset.cohort.variants] for layout in layouts]
    for batch in unit_batches(engine, dataset, layouts, relation):
        for arm, rows in batch.by_arm():
            for number, layout in enumerate(layouts):
                totals[number][arm].add(*batch.read(number, layout, rows), batch.key[rows] if clustered else None)
    return [Summarised(layout, [arm.result() for arm in arms]) for layout, arms in zip(layouts, totals, strict=True)]


class _Accumulator:
    """One arm's moments so far. The last cluster stays open, because the next batch may continue it."""

    def __init__(self, layout: Layout) -> None:
        self._population = np.array([population for population, _ in layout.columns], dtype=np.int64)
        nobody = np.zeros((len(layout.populations), 0), dtype=bool)
        self._closed = self._open = Moments.of(np.zeros((len(layout.columns), 0)), nobody, self._population)
        self._open_cluster: int | None = None

    def add(self, values: list[Floats], present: Bools, cluster: Ints | None) -> None:
        if cluster is None:
            self._closed = self._closed.merge(Moments.of(values, present, self._population))
            return
        continued = int(np.count_nonzero(cluster == self._open_cluster))
        last = max(int(np.searchsorted(cluster, cluster[-1])), continued)
        head, middle, tail = (
            Moments.of(
                [each[start:stop] for each in values], present[:, start:stop], self._population, cluster[start:stop]
            )
            for start, stop in pairwise([0, continued, last, len(cluster)])
        )
        self._open = self._open.merge(head)
        if continued < len(cluster):
            self._closed = self.result().merge(middle)
            self._open, self._open_cluster = tail, int(cluster[-1])

    def result(self) -> Moments:
        return self._closed.merge(self._open.as_one_cluster())
