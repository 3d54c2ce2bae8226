"""Computes the cumulative moments at the end of every day, in one pass over the units and their events."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Block, Engine, Sql, in_threads, select, sql
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.cumulative_cluster_moments import Clumps, Clustered
from liftsift.stats.estimation.accumulators.cumulative_moments import Running
from liftsift.stats.estimation.accumulators.merge_by_name import merged
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.aggregate.metrics.event_blocks import Onset, numbers
from liftsift.tasks.aggregate.metrics.event_metrics import (
    Measure,
    Points,
    columns_for,
    logs_of,
    measures,
    onset_of,
    position,
    times_of,
)
from liftsift.tasks.aggregate.metrics.unit_values_sql import Outcomes
from liftsift.tasks.aggregate.moments.by_missing_pattern import Patterns, grouped
from liftsift.tasks.aggregate.moments.column_layout import Layout, with_derived
from liftsift.tasks.aggregate.moments.from_unit_batches import ArmMoments
from liftsift.tasks.aggregate.moments.sql_in_numpy import evaluated
from liftsift.tasks.aggregate.progress_logging import reporting
from liftsift.tasks.ingest.events.scan_event_log import in_blocks

Parts = dict[tuple[str, int, int], Any]
"""By metric and cell: a `Running` for each pattern, and a `Clustered` for any `CLUSTERS`."""
CLUSTERS = -1


class _Paths:
    """A block's units, with each measure's entry and path, which metrics share."""

    def __init__(self, block: Block, chosen: Collection[Measure], points: Points, onset: Onset) -> None:
        self.units, self.points, logs = block.units, points, logs_of(block, chosen)
        self.exposed, self.entries, self.totals = points.starting(self.units, onset), {}, {}
        for each in chosen:
            events = each.counted(logs[each.index])
            self.entries[each.index] = np.maximum(self.exposed, each.entry(self.units, events, points))
            self.totals[f"total{each.index}"] = partial(each.path, events, points)


@dataclass(frozen=True, eq=False)
class _Metric:
    """The values of its layout, by number: `moving` ones change by day, and `fixed` ones are columns of the units.

    `formulas` lead from the totals of its `measures` to what the moving values are made of. `lone` are its parts that
    are columns of the unit table.
    """

    name: str
    patterns: Patterns
    measures: list[int]
    lone: list[str]
    formulas: dict[str, exp.Expr]
    moving: dict[int, exp.Expr]
    fixed: dict[int, str]
    pattern: str

    def entry(self, paths: _Paths) -> Ints:
        lacking = [np.where(np.isnan(numbers(paths.units, y)), len(paths.points), paths.exposed) for y in self.lone]
        return np.asarray(reduce(np.maximum, [*(paths.entries[index] for index in self.measures), *lacking]))

    def values(self, paths: _Paths, order: Ints) -> tuple[list[Floats], Floats]:
        """The moving values, as points × units, and the fixed ones, with the units in an order."""
        place, known = np.empty_like(order), dict[str, np.ndarray]()
        place[order] = np.arange(len(order))

        def column(name: str) -> np.ndarray:
            if name in paths.totals:
                return known[name] if name in known else known.setdefault(name, paths.totals[name](place))
            return known[name] if name in known else numbers(paths.units, name).take(order)

        for name, formula in self.formulas.items():
            known[name] = evaluated(formula, column)
        shape = len(paths.points), len(order)
        moving = [np.broadcast_to(evaluated(each, column), shape)[:-1] for each in self.moving.values()]
        return moving, np.reshape([column(name) for name in self.fixed.values()], (-1, len(order)))

    @property
    def rows(self) -> list[int]:
        """The number of each of its `values`."""
        return [*self.moving, *self.fixed]

    def parts(self, paths: _Paths, *, clustered: bool) -> Parts:
        entry, count = self.entry(paths), self.patterns.count
        group = numbers(paths.units, "cell") * count + numbers(paths.units, self.pattern)
        order, runs = grouped(np.where(entry < len(paths.points) - 1, group + 1, 0), entry)
        (moving, fixed), entry, found = self.values(paths, order), entry.take(order), Parts()
        cells: dict[int, slice] = {}
        for (cell, pattern), own in ((divmod(code - 1, count), own) for code, own in runs.items() if code):
            found[self.name, cell, pattern] = Running.of([x[:, own] for x in moving], fixed[:, own], entry[own])
            cells[cell] = slice(cells.get(cell, own).start, own.stop)
        for cell, own in cells.items() if clustered else ():
            cluster, patterns = (
                numbers(paths.units, name).take(order[own]) for name in ("cluster_number", self.pattern)
            )
            clumps = Clumps.of(
                [x[:, own] for x in moving], fixed[:, own], entry[own], cluster, patterns, self.patterns.members
            )
            value = self.patterns.places(self.rows)
            found[self.name, cell, CLUSTERS] = Clustered(self.patterns.layout.population, value, clumps).settled()
        return found

    def cells(self, parts: Parts, cells: int, points: int) -> list[list[Moments]]:
        """Each point's."""
        by_cell: list[dict[int, Any]] = [{} for _ in range(cells)]
        for (name, cell, key), each in parts.items():
            by_cell[cell] |= {key: each} if name == self.name else {}
        found = []
        for own in by_cell:
            clusters = own.pop(CLUSTERS, None)
            days = [self.patterns.moments(own, point, self.rows) for point in range(points)]
            found.append(clusters.applied(days) if clusters else days)
        return list(map(list, zip(*found, strict=True)))


def replayed(
    engine: Engine, outcomes: Outcomes, layouts: dict[str, Layout], days: list[int]
) -> list[dict[str, ArmMoments]]:
    """Each layout is one metric's."""
    dataset, phases = outcomes.dataset, phases_of(outcomes.dataset.cohort.entries)
    columns: dict[str, Sql] = {"cell": phases.cell}
    points, clustered = Points.of(dataset.timeline, days), dataset.cohort.clusters is not None
    chosen = measures(dataset, dict.fromkeys(part for name in layouts for part in dataset.spec.parts(name)))
    metrics = [_planned(outcomes, name, layout, chosen, columns) for name, layout in layouts.items()]
    onset = onset_of(dataset)

    def of_block(block: Block) -> Parts:
        paths = _Paths(block, chosen.values(), points, onset)
        return {key: part for each in metrics for key, part in each.parts(paths, clustered=clustered).items()}

    def of_batches(batches: Iterator[pa.RecordBatch]) -> Parts:
        return reduce(merged, in_threads(of_block, (Block(pa.table(each), {}) for each in batches if len(each))), {})

    units = select(columns, keep=", ".join([*times_of(dataset), *["cluster_number"] * clustered]))
    units = units.from_(with_derived(list(layouts.values()), "final"))
    if chosen:
        units, work = (
            in_blocks(units.select("seat"), dataset.block_size),
            reporting(dataset, "Computing the daily trend", of_block),
        )
        parts = engine.fold_blocks(units, columns_for(after=chosen.values()), work, merged, Parts())
    else:
        parts = engine.fold(units, of_batches, merged, together="cluster_number" if clustered else None)
    found = {each.name: each.cells(parts, phases.cells, len(days)) for each in metrics}
    return [
        {name: ArmMoments(layouts[name], cells[point], phases.through(day)) for name, cells in found.items()}
        for point, day in enumerate(days)
    ]


def _planned(
    outcomes: Outcomes, name: str, layout: Layout, chosen: dict[str, Measure], columns: dict[str, Sql]
) -> _Metric:
    """Adds to `columns` what it needs of each unit."""

    def added(value: exp.Expr) -> str:
        columns[f"c{len(columns)}"] = value
        return f"c{len(columns) - 1}"

    def names_in(value: exp.Expr) -> list[str]:
        return [each.name for each in value.find_all(exp.Column)]

    parts = outcomes.dataset.spec.parts(name)
    formulas = {key: each for part in dict.fromkeys([*parts, name]) for key, each in outcomes.formulas(part).items()}
    lone = [f"y{position(outcomes.dataset, part)}" for part in parts if part not in chosen]
    moving = {n: x for x, n in layout.values.items() if {*formulas, *lone} & {*names_in(x)}}
    columns |= {
        each: each for each in (*lone, *(key for x in moving.values() for key in names_in(x))) if each not in formulas
    }
    patterns = Patterns(layout)
    return _Metric(
        name=name,
        patterns=patterns,
        measures=[chosen[part].index for part in parts if part in chosen],
        lone=lone,
        formulas=formulas,
        moving=moving,
        fixed={n: added(sql("coalesce($x::DOUBLE, 0)", x=x)) for x, n in layout.values.items() if n not in moving},
        pattern=added(patterns.code),
    )
