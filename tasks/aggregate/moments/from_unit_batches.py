"""Computes moments from the table of units, one bounded Arrow batch at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from typing import Literal, TypeVar

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, Sql, in_threads, select, sql
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.cluster_moments import ClusterMoments
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.ramp_phase_weights import reweighted
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases, phases_of
from liftsift.tasks.aggregate.moments.by_missing_pattern import Patterns, by_pattern
from liftsift.tasks.aggregate.moments.column_layout import Layout, with_derived
from liftsift.tasks.ingest import Dataset

T = TypeVar("T")


@dataclass(frozen=True)
class ArmMoments:
    """The moments of each cell (one arm in one ramp phase), and the layout of their columns.

    With no `phases`, a cell is a variant.
    """

    layout: Layout
    cells: list[Moments]
    phases: Phases | None = None

    @cached_property
    def arms(self) -> list[Moments]:
        """Each variant's, control first. To compare two, take those of `against`."""
        arms = self.phases.arms if self.phases else len(self.cells)
        return [reduce(Moments.merge, self.cells[arm::arms]) for arm in range(arms)]

    @property
    def is_phased(self) -> bool:
        return len(self.cells) > len(self.arms)

    def against(self, arm: int) -> list[Moments]:
        """Each variant's, with control and one arm weighted to the same mix of phases. The rest are then empty."""
        if not (self.phases and self.is_phased):
            return self.arms
        if arm not in self._compared:
            weights, sizes, arms = self.phases.weights(arm), self.phases.sizes, self.phases.arms
            self._compared[arm] = [reweighted(self.cells[n::arms], weights[:, n], sizes[:, n]) for n in range(arms)]
        return self._compared[arm]

    @cached_property
    def _compared(self) -> dict[int, list[Moments]]:
        return {}

    @cached_property
    def pooled(self) -> Moments:
        return reduce(Moments.merge, self.arms)


class Batch:
    """A batch of units, in the order of their `key`: the number of their cluster, or else their own."""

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

    @property
    def cell(self) -> Ints:
        cell: Ints = self._column("cell")
        return cell

    def by(self, column: Literal["arm", "cell"]) -> Iterator[tuple[int, Ints]]:
        groups = self._column(column)
        return ((int(each), np.flatnonzero(groups == each)) for each in np.flatnonzero(np.bincount(groups)))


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
    columns["cell"] = phases_of(dataset.cohort.entries).cell

    @cache
    def named(template: str, value: exp.Expr) -> str:
        name = f"c{len(columns)}"
        columns[name] = sql(template, x=value)
        return name

    names = [
        (
            [named("coalesce($x, FALSE)", each) for each in layout.populations],
            [named("coalesce($x::DOUBLE, 0)", each) for each in layout.values],
        )
        for layout in layouts
    ]
    query = select(columns, keep="arm").from_(with_derived(layouts, relation), copy=False)

    def on_rows(batches: Iterator[pa.RecordBatch]) -> T:
        return work(Batch(rows, names, clustered=clustered) for rows in batches if rows.num_rows)

    return engine.fold(query, on_rows, merge, together="key" if clustered or keyed else None)


def stream_moments(engine: Engine, dataset: Dataset, layouts: list[Layout], relation: str) -> list[ArmMoments]:
    """Every layout's moments over the units of `relation`, from one scan."""
    phases, patterns = phases_of(dataset.cohort.entries), list(map(Patterns, layouts))
    if not dataset.cohort.clusters and any(each.strata for each in layouts) and all(each.are_few for each in patterns):
        return [
            ArmMoments(*each, phases)
            for each in zip(layouts, by_pattern(engine, patterns, relation, phases), strict=True)
        ]
    cells = phases.cells
    nobody = [empty for each in patterns for empty in [ClusterMoments(each.nobody, {})] * cells]

    def of_batch(batch: Batch) -> list[ClusterMoments]:
        found = list(nobody)
        for cell, rows in batch.by("cell"):
            for number, layout in enumerate(layouts):
                values, present = batch.read(number, layout, rows)
                found[number * cells + cell] = ClusterMoments.of(
                    values, present, layout.population, batch.cluster(rows)
                )
        return found

    def work(batches: Iterator[Batch]) -> list[Moments]:
        return [
            each.whole()
            for each in reduce(partial(_merged, ClusterMoments.merge), in_threads(of_batch, batches), nobody)
        ]

    found = fold_units(engine, dataset, layouts, work, partial(_merged, Moments.merge), relation=relation)
    return [ArmMoments(layout, found[n * cells : (n + 1) * cells], phases) for n, layout in enumerate(layouts)]


def parallelize_batches(
    work: Callable[[Iterable[Batch]], T], merge: Callable[[T, T], T], clustered: bool
) -> Callable[[Iterator[Batch]], T]:
    """The same work, on several batches at once, unless a cluster can run from one into the next."""
    return work if clustered else lambda batches: reduce(merge, in_threads(lambda one: work([one]), batches), work([]))


def add_arrays(ours: list[Floats], theirs: list[Floats]) -> list[Floats]:
    return list(map(np.add, ours, theirs))


def _merged(merge: Callable[[T, T], T], ours: list[T], theirs: list[T]) -> list[T]:
    return list(map(merge, ours, theirs))
