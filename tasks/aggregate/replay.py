"""Every day's moments from one scan of the units and their daily rows. Units must not be clustered."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, Sql, in_threads, select, sql
from liftsift.stats.estimation.moments import Moments
from liftsift.stats.estimation.running import Running
from liftsift.tasks.aggregate.daily import EXPERIMENT, daily_table, day_total
from liftsift.tasks.aggregate.layout import Layout
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.aggregate.paths import Days, Path, capped_ratio, numbers
from liftsift.tasks.aggregate.stream import Summarised, with_derived

# Units times points in a block, which bounds its arrays.
CELLS_A_BLOCK = 1_000_000

Groups = dict[tuple[str, int, int], Running]
"""By metric, arm and narrowest population."""


@dataclass(frozen=True)
class _Metric:
    """The `moving` values of its layout change by day: the outcome, then its denominator or its weighted form."""

    name: str
    layout: Layout
    parts: list[Path]
    ratio_cap: float | None
    moving: list[int]
    weight: int | None
    fixed: dict[int, str]
    population: str

    def groups(self, units: pa.Table, logs: dict[str, Days]) -> Groups:
        points, populations = len(self.parts[0].limits[0][1]), len(self.layout.populations)
        entry = np.max([part.entry(units, logs) for part in self.parts], axis=0)
        group = np.where(entry < points, numbers(units, "arm") * populations + numbers(units, self.population), -1)
        order = np.argsort(group * (points + 1) + entry, kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        fixed = {value: numbers(units, column)[order] for value, column in self.fixed.items()}
        moving = [part.values(units, logs, place) for part in self.parts]
        if len(moving) > 1:
            moving[0] = capped_ratio(moving[0], moving[1], self.ratio_cap)
        elif self.weight is not None:
            moving.append(moving[0] * fixed[self.weight])
        steady, entry, group = np.reshape(list(fixed.values()), (-1, len(order))), entry[order], group[order]
        return {
            (self.name, *divmod(int(group[start]), populations)): Running.of(
                [each[:, start:stop] for each in moving], steady[:, start:stop], entry[start:stop]
            )
            for start, stop in pairwise([0, *(np.flatnonzero(np.diff(group)) + 1), len(group)])
            if group[start] >= 0
        }

    def on(self, point: int, arm: int, groups: Groups) -> Moments:
        population, value = np.array(list(self.layout.columns)).T
        places = np.argsort([*self.moving, *self.fixed])[value]
        numbered = np.arange(len(self.layout.populations))
        parts = [
            groups[self.name, arm, each].on(point, population, places, np.isin(numbered, (0, each)).astype(float))
            for each in range(len(numbered))
            if (self.name, arm, each) in groups
        ]
        nobody = Moments.of(np.zeros((len(value), 0)), np.zeros((len(numbered), 0), dtype=bool), population)
        return reduce(Moments.merge, parts, nobody)


def in_one_scan(
    engine: Engine, outcomes: Outcomes, layouts: dict[str, Layout], days: list[int]
) -> list[dict[str, Summarised]]:
    """Each layout is one metric's, so its first population holds all the others, which do not overlap."""
    dataset, columns = outcomes.dataset, dict[str, Sql]()
    metrics = [_planned(outcomes, name, layout, days, columns) for name, layout in layouts.items()]
    names = dict.fromkeys(part for name in layouts for part in dataset.spec.parts(name))
    sources = list(dict.fromkeys(source for name in names if (source := dataset.spec.metrics[name].events)))

    def of_block(tables: list[pa.Table]) -> Groups:
        logs = {source: _days(tables[0], rows, days) for source, rows in zip(sources, tables[1:], strict=True)}
        return {key: each for metric in metrics for key, each in metric.groups(tables[0], logs).items()}

    def work(blocks: Iterator[list[pa.Table]]) -> Groups:
        return reduce(_merged, in_threads(of_block, (each for each in blocks if each[0].num_rows)), {})

    units = select(columns, keep="arm, moment, day").from_(with_derived(list(layouts.values()), "final"))
    if sources:
        block = sql(f"(unit // {max(CELLS_A_BLOCK // len(days), 1)})::INTEGER AS block")
        daily = [_daily(outcomes, source, list(names), days[-1]).select(block) for source in sources]
        groups = engine.fold_blocks([units.select("unit", block).order_by("unit"), *daily], work, _merged)
    else:
        units = units.order_by("unit") if dataset.spec.units.id and not dataset.units.lazy else units
        groups = engine.fold(units, lambda batches: work([pa.table(each)] for each in batches), _merged)
    arms = range(len(dataset.cohort.variants))
    return [
        {each.name: Summarised(each.layout, [each.on(point, arm, groups) for arm in arms]) for each in metrics}
        for point in range(len(days))
    ]


def _planned(outcomes: Outcomes, name: str, layout: Layout, days: list[int], columns: dict[str, Sql]) -> _Metric:
    """Adds to `columns` what it needs of each unit."""

    def added(value: exp.Expr) -> str:
        columns[f"c{len(columns)}"] = value
        return f"c{len(columns) - 1}"

    own, value_of = layout.metrics[name], [value for _, value in layout.columns]
    weighted = own.weighted.units if own.weighted else None
    second, weight = (weighted.outcome, weighted.denominator) if weighted else (own.plain.denominator, None)
    moving = [value_of[column] for column in (own.plain.outcome, second) if column is not None]
    parts = [Path.of(outcomes, part, days) for part in outcomes.dataset.spec.parts(name)]
    columns |= {f"y{part.index}": f"y{part.index}" for part in parts}
    narrowest = [exp.If(this=test.copy(), true=exp.convert(n)) for test, n in layout.populations.items() if n]
    return _Metric(
        name=name,
        layout=layout,
        parts=parts,
        ratio_cap=outcomes.caps.get(name),
        moving=moving,
        weight=None if weight is None else value_of[weight],
        fixed={n: added(sql("coalesce($x, 0)::DOUBLE", x=x)) for x, n in layout.values.items() if n not in moving},
        population=added(exp.Case(ifs=narrowest, default=exp.convert(0)) if narrowest else exp.convert(0)),
    )


def _daily(outcomes: Outcomes, source: str, names: list[str], last: int) -> exp.Select:
    dataset, columns = outcomes.dataset, dict[str, Sql]()
    for index, (name, metric) in enumerate(dataset.spec.metrics.items()):
        if name in names and metric.events == source:
            columns[f"total{index}"] = day_total(dataset, name)
            columns |= {f"events{index}": f"events{index}"} if metric.aggregate == "mean" else {}
    rows = select(columns, keep="unit, slot").from_(daily_table(dataset.tables[source]))
    return rows.where(f"phase = {EXPERIMENT} AND slot <= {last}")


def _days(units: pa.Table, rows: pa.Table, days: list[int]) -> Days:
    """A block's units are numbered closely, so a lookup table finds their rows."""
    own, slots = numbers(units, "unit"), numbers(rows, "slot")
    row_of = np.zeros(np.ptp(own) + 1, dtype=np.int64)
    row_of[own - own.min()] = np.arange(len(own))
    point_of = np.searchsorted(days, np.arange(days[0], days[-1] + 1))
    return Days(
        rows.combine_chunks(), point_of[np.maximum(slots - days[0], 0)], row_of[numbers(rows, "unit") - own.min()]
    )


def _merged(ours: Groups, theirs: Groups) -> Groups:
    return ours | {key: ours[key].merge(each) if key in ours else each for key, each in theirs.items()}
