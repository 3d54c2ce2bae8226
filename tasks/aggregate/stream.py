"""Units to moments, one bounded Arrow batch at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, Sql, in_threads, select, sql
from liftsift.stats.arrays import Bools, Floats, Ints
from liftsift.stats.estimation.moments import Moments
from liftsift.tasks.aggregate.layout import Layout
from liftsift.tasks.ingest import Dataset

T = TypeVar("T")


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

    def __init__(self, rows: pa.RecordBatch, names: list[tuple[list[str], list[str]]], *, clustered: bool) -> None:
        self._names, self._clustered = names, clustered
        self._column = cache(lambda name: rows.column(name).to_numpy(zero_copy_only=False))

    @property
    def key(self) -> Ints:
        key: Ints = self._column("key")
        return key

    def cluster(self, rows: Ints) -> Ints | None:
        return self.key[rows] if self._clustered else None

    def read(self, number: int, layout: Layout, rows: Ints) -> tuple[list[Floats], Bools]:
        """The columns and populations of one of the layouts."""
        populations, values = ([self._column(name).take(rows) for name in names] for names in self._names[number])
        return [values[value] for _, value in layout.columns], np.stack(populations)

    def by_arm(self) -> Iterator[tuple[int, Ints]]:
        arms = self._column("arm")
        return ((int(arm), np.flatnonzero(arms == arm)) for arm in np.flatnonzero(np.bincount(arms)))


def with_derived(layouts: list[Layout], relation: str) -> exp.Subquery:
    derived = {name: value for layout in layouts for name, value in layout.derived.items()}
    return select(derived, keep="*").from_(relation).subquery("derived")


def fold_units(
    engine: Engine,
    dataset: Dataset,
    layouts: list[Layout],
    work: Callable[[Iterator[Batch]], T],
    merge: Callable[[T, T], T],
    *,
    relation: str = "final",
    keyed: bool = False,
) -> T:
    """Summarise the layouts' columns where the units are. With clusters, or if `keyed`, batches are in order."""
    clustered = dataset.cohort.clusters is not None
    columns: dict[str, Sql] = {"key": "cluster_number" if clustered else "unit"} if clustered or keyed else {}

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
    query = select(columns, keep="arm").from_(with_derived(layouts, relation), copy=False)
    # A fixed order fixes how sums are rounded, whatever the order of the files' rows.
    if clustered or (dataset.spec.units.id and not dataset.units.lazy):
        query = query.order_by(*["cluster_number"] * clustered, "unit", copy=False)

    def on_rows(batches: Iterator[pa.RecordBatch]) -> T:
        return work(Batch(rows, names, clustered=clustered) for rows in batches if rows.num_rows)

    return engine.fold(query, on_rows, merge, together="key" if clustered or keyed else None)


def stream_moments(engine: Engine, dataset: Dataset, layouts: list[Layout], relation: str) -> list[Summarised]:
    """Every layout's moments over the units of `relation`, from one scan."""
    arms, clustered = len(dataset.cohort.variants), dataset.cohort.clusters is not None

    def work(batches: Iterable[Batch]) -> list[Moments]:
        totals = [[_Accumulator(layout) for _ in range(arms)] for layout in layouts]
        for batch in batches:
            for arm, rows in batch.by_arm():
                for number, layout in enumerate(layouts):
                    totals[number][arm].add(*batch.read(number, layout, rows), batch.cluster(rows))
        return [each.result() for own in totals for each in own]

    found = fold_units(engine, dataset, layouts, in_parts(work, _merged, clustered), _merged, relation=relation)
    return [Summarised(layout, found[number * arms : (number + 1) * arms]) for number, layout in enumerate(layouts)]


def in_parts(
    work: Callable[[Iterable[Batch]], T], merge: Callable[[T, T], T], clustered: bool
) -> Callable[[Iterator[Batch]], T]:
    """The same work, on several batches at once, unless a cluster can run from one into the next."""
    return work if clustered else lambda batches: reduce(merge, in_threads(lambda one: work([one]), batches), work([]))


def added(ours: list[Floats], theirs: list[Floats]) -> list[Floats]:
    return list(map(np.add, ours, theirs))


def _merged(ours: list[Moments], theirs: list[Moments]) -> list[Moments]:
    return list(map(Moments.merge, ours, theirs))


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
        return self._closed if self._open_cluster is None else self._closed.merge(self._open.as_one_cluster())
