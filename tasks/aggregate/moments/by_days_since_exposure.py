"""Computes a metric's moments by days since exposure: for each day, and for its first days against its later ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from liftsift.engine import Block, Engine, select
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.cluster_moments import ClusterMoments
from liftsift.stats.estimation.accumulators.cumulative_cluster_moments import Clumps, Clustered
from liftsift.stats.estimation.accumulators.cumulative_moments import Running
from liftsift.stats.estimation.accumulators.merge_by_name import merged
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.aggregate.metric_summaries import Summary
from liftsift.tasks.aggregate.metrics.aggregate_kinds import KINDS
from liftsift.tasks.aggregate.metrics.breakdowns import BreakdownPart, lone_layout
from liftsift.tasks.aggregate.metrics.event_blocks import Log, numbers
from liftsift.tasks.aggregate.metrics.event_metrics import Measure, columns_for, logs_of, measures, times_of
from liftsift.tasks.aggregate.metrics.unit_values_sql import Outcomes
from liftsift.tasks.aggregate.moments.by_missing_pattern import grouped
from liftsift.tasks.aggregate.moments.column_layout import Layout
from liftsift.tasks.aggregate.moments.from_unit_batches import ArmMoments
from liftsift.tasks.aggregate.progress_logging import reporting
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.events.scan_event_log import in_blocks
from liftsift.timeline import DAY, LATEST

MOST_DAYS, FIRST_DAYS = 56, (1, 3, 7)
ONLY = np.zeros(1, dtype=np.int64)

Sums = dict[tuple[str, str, int], Any]
"""By metric, by "days", "clusters" or "stretches", and by cell."""


@dataclass(frozen=True)
class EarlyAndLatePeriods:
    """The moments of a metric's early and late days since exposure, over the units that completed all `days`.

    For each of the `cuts` there is a column for the days before it, and one for the rest.
    """

    metric: str
    days: range
    cuts: list[int]
    summarised: ArmMoments


@dataclass(frozen=True, eq=False)
class _Ageing:
    """The log's `reach` is a time, or with dates alone a day. Half of the units have completed `common` `days`."""

    name: str
    measure: Measure
    reach: int
    days: range
    common: int
    limits: tuple[float, float]

    @cached_property
    def cuts(self) -> list[int]:
        return [first for first in FIRST_DAYS if 2 * first <= self.common]

    def sums(self, log: Log, *, clustered: bool) -> Iterator[tuple[tuple[str, str, int], Any]]:
        length = len(self.days)
        moment, day = (numbers(log.units, each) for each in self.measure.onset)
        age = self.reach - day if self.measure.clock.date_only else (self.reach - moment) // DAY
        lacking = length - np.clip(age.astype(np.int64) - self.days.start, 0, length)
        cells = np.where(lacking < length, numbers(log.units, "cell") + 1, 0)
        order, runs = grouped(cells, lacking)
        values, lacking = self._values(log, order), lacking.take(order)
        cluster = numbers(log.units, "cluster_number").take(order) if clustered else None
        stretches = [values[days].sum(axis=0) for cut in self.cuts for days in (slice(cut), slice(cut, self.common))]
        for cell, own in ((code - 1, own) for code, own in runs.items() if code):
            members = None if cluster is None else cluster[own]
            # Counted from the last day back, units come in as they do in a trend.
            days = [values[::-1, own]], np.empty((0, own.stop - own.start)), lacking[own]
            yield (self.name, "days", cell), Running.of(*days)
            if members is not None:
                clumps = Clumps.of(*days, members, np.zeros_like(members), lambda alike: alike[None] == 0)
                yield (self.name, "clusters", cell), Clustered(ONLY, ONLY, clumps).settled()
            if stretches:
                units = own if members is None else own.start + np.argsort(members, kind="stable")
                complete, population = lacking[None, units] <= length - self.common, np.zeros(len(stretches), np.int64)
                in_order = None if cluster is None else cluster[units]
                yield (
                    (self.name, "stretches", cell),
                    ClusterMoments.of([x[units] for x in stretches], complete, population, in_order),
                )

    def by_day(self, sums: Sums, cell: int) -> list[Moments]:
        running, clusters = (sums.get((self.name, kind, cell)) for kind in ("days", "clusters"))
        if not running:
            return [Moments.empty(ONLY, 1)] * len(self.days)
        backwards = [running.on(day, ONLY, ONLY, np.ones(1)) for day in range(len(self.days))]
        return list(reversed(clusters.applied(backwards) if clusters else backwards))

    def _values(self, log: Log, order: Ints) -> Floats:
        """Days × units, in an order."""
        measure, place = self.measure, np.empty_like(order)
        place[order] = np.arange(len(order))
        events = measure.matching(measure.timely(log))
        events = events.where(events["elapsed"] < self.days.stop * DAY)
        day = np.maximum(events["elapsed"] // DAY - self.days.start, 0)
        cells = measure.cells(events, day * len(order) + place.take(events["row"]), (len(self.days), len(order)))
        values = (KINDS["any"] if measure.kind.once_a else measure.kind).of(cells)
        return values.clip(*self.limits) if np.isfinite(self.limits).any() else values


def by_age(engine: Engine, outcomes: Outcomes) -> tuple[list[BreakdownPart], list[EarlyAndLatePeriods]]:
    """For sums, counts and days with an event, where both events and exposures have times."""
    dataset, phases = outcomes.dataset, phases_of(outcomes.dataset.cohort.entries)
    ageing, clustered = list(_planned(engine, outcomes)), bool(dataset.cohort.clusters)
    if not ageing:
        return [], []
    chosen = [each.measure for each in ageing]

    def work(block: Block) -> Sums:
        logs = logs_of(block, chosen)
        return dict(pair for each in ageing for pair in each.sums(logs[each.measure.index], clustered=clustered))

    units = select({"cell": phases.cell}, keep=", ".join(["seat", *times_of(dataset), *["cluster_number"] * clustered]))
    units, work_told = (
        in_blocks(units.from_("baseline"), dataset.block_size),
        reporting(dataset, "Aggregating by days since exposure", work),
    )
    sums = engine.fold_blocks(units, columns_for(after=chosen), work_told, merged, Sums())
    days, stretches = [], []
    for each in ageing:
        found, layout = [each.by_day(sums, cell) for cell in range(phases.cells)], lone_layout(each.name)
        for number, day in enumerate(each.days):
            summarised = ArmMoments(layout, [own[number] for own in found], phases)
            days.append(BreakdownPart(each.name, day, summarised, _summary(summarised.pooled, each.measure)))
        if each.cuts:
            nobody = ClusterMoments(Moments.empty(np.zeros(2 * len(each.cuts), np.int64), 1), {})
            cells = [sums.get((each.name, "stretches", cell), nobody).whole() for cell in range(phases.cells)]
            stretches.append(
                EarlyAndLatePeriods(each.name, each.days[: each.common], each.cuts, ArmMoments(Layout(), cells, phases))
            )
    return days, stretches


def _planned(engine: Engine, outcomes: Outcomes) -> Iterator[_Ageing]:
    dataset, timeline = outcomes.dataset, outcomes.dataset.timeline
    chosen = measures(dataset, filter(lambda name: _has_ages(dataset, name), dataset.spec.metrics))
    onset = next((each.onset[0] for each in chosen.values()), None)
    starts = engine.quantiles(f"SELECT {onset} FROM baseline WHERE {onset} < {LATEST}", [0, 0.5]) if onset else []
    for name, measure in chosen.items() if starts else ():
        reach, by_date = dataset.reach(dataset.tables[str(dataset.spec.metrics[name].events)]), measure.clock.date_only
        reach, *ages = (timeline.day(int(each)) if by_date else int(each) for each in (reach, *starts))
        oldest, usual = ((reach - start) // (1 if by_date else DAY) for start in ages)
        first, last = max(measure.opens // DAY, 0), oldest if measure.closes is None else -(-measure.closes // DAY)
        if days := range(first, min(oldest, last, first + MOST_DAYS)):
            # No day can be further from zero than a unit's total may be.
            limits = [each for each in (outcomes.floors.get(name), outcomes.caps.get(name)) if each]
            low = min(max((each.limit for each in limits if each.is_floor), default=-np.inf), 0)
            high = max(min((each.limit for each in limits if not each.is_floor), default=np.inf), 0)
            yield _Ageing(name, measure, reach, days, min(usual, days.stop) - first, (low, high))


def _has_ages(dataset: Dataset, name: str) -> bool:
    spec, metric = dataset.spec, dataset.spec.metrics[name]
    adds_up = metric.aggregate in ("sum", "count", "any", "active_days") and metric.takes_weights
    has_onset = dataset.cohort.first is not None or bool(spec.activation)
    return adds_up and has_onset and not metric.drops_missing and bool(spec.events[str(metric.events)].time)


def _summary(pooled: Moments, measure: Measure) -> Summary:
    """Moments show the least that values of one sign are skewed, and the fewest of them that are not zero."""
    units, mean = pooled.count(0), float(pooled.mean[0])
    variance = max(float(pooled.products[0, 0]), 0) / max(units, 1)
    if not (mean and variance):
        return Summary(units, units * (not mean), 0, None, None, None, None, None)
    others, spread = round(units * mean**2 / (variance + mean**2)), variance**0.5 / abs(mean)
    ones = others * bool(measure.kind.once_a or measure.kind is KINDS["any"])
    return Summary(
        units, units - others, ones, None, None, spread - 1 / spread if spread > 1 or ones else 0, None, None
    )
