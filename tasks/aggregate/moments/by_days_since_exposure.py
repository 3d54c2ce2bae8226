"""Computes a metric's moments by days since exposure: for each day, and for its first days against its later ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from liftsift.engine import Block
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.moment_series import Intervals, MomentSeries, SeriesShape
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.quantile_ranks import Quantiles
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases
from liftsift.tasks.aggregate.events.block_events import BlockLogs, Onset
from liftsift.tasks.aggregate.events.event_metrics import EventMetric
from liftsift.tasks.aggregate.metric_summaries import MetricSummary
from liftsift.tasks.aggregate.moments.arm_moments import ArmMoments
from liftsift.tasks.aggregate.moments.breakdowns import BreakdownPart, layout_of_part
from liftsift.tasks.aggregate.moments.column_layout import Layout
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.aggregate.unit_values import apply, block_column, only_where
from liftsift.tasks.aggregate.units import Pending, UnitBlocks, cluster_index
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import DAY, LATEST

MAX_DAYS = 56
# The lengths of the early periods that are compared with the rest.
EARLY_DAYS = (1, 3, 7)


@dataclass(frozen=True)
class EarlyAndLatePeriods:
    """The moments of a metric's early and late days since exposure, over the units that completed all `days`.

    For each of the `cuts` there is a column for the days before it, and one for the rest.
    """

    metric: str
    days: range
    cuts: list[int]
    moments: ArmMoments


@dataclass(frozen=True, eq=False)
class _DailyValues:
    """Summarises one metric on some `days` since exposure. The median unit has completed `common_days` of them."""

    metric: EventMetric
    log_end: int
    """The end of the log's last day of events. With dates alone, it is a day's number."""
    days: range
    common_days: int
    limits: tuple[float, float]
    """The range of a day's value, which can be no further from zero than the unit's total may be."""

    @property
    def cuts(self) -> list[int]:
        return [days for days in EARLY_DAYS if 2 * days <= self.common_days]

    def summarise(self, logs: BlockLogs, phases: Phases, cell: Ints, cluster: Ints | None) -> list[MomentSeries]:
        """Return the series by day and, if there are cuts, the moments of the early and late periods."""
        completed = logs.shared((self.metric.log, self.days), partial(self._count_completed_days, logs.block))
        rows, day, values = self._compute_values(logs, completed)

        def series(points: int, counted_points: Ints, changes: Intervals, changed_unit: Ints) -> MomentSeries:
            shape = SeriesShape.of_one_population(points, phases.cells, len(changes.values))
            units, key = Intervals([], 0, counted_points), (self.metric.log, self.days, self.common_days, points)
            counts = logs.shared(key, lambda: MomentSeries.of(shape, cell, None, units).fixed)
            return MomentSeries.of(shape, cell, cluster, units, changes, changed_unit, counts)

        by_day = series(len(self.days), completed, Intervals([values], day, day + 1), rows)
        if not (cuts := self.cuts):
            return [by_day]
        is_complete = completed >= self.common_days
        kept = np.flatnonzero(is_complete.take(rows) & (day < self.common_days))
        rows, periods = _total_periods(rows.take(kept), day.take(kept), values.take(kept), cuts)
        return [by_day, series(1, is_complete.astype(np.int64), Intervals(periods, 0, 1), rows)]

    def _count_completed_days(self, block: Block) -> Ints:
        onset = self.metric.onset
        age = (
            self.log_end - block[onset.day] if self.metric.log.date_only else (self.log_end - block[onset.time]) // DAY
        )
        return np.asarray(np.clip(age.astype(np.int64) - self.days.start, 0, len(self.days)))

    def _compute_values(self, logs: BlockLogs, completed: Ints) -> tuple[Ints, Ints, Floats]:
        """Return the unit, the day and the value, for each completed day on which a unit's value is not zero."""
        events = self.metric.without_zeros(self.metric.in_window(logs))
        # A negative delay of under a day allows for early logging, so its events go to day 0. A longer one does not.
        if self.metric.delay <= -DAY:
            events = events.where(events["elapsed"] >= 0)
        events = self.metric.selected(
            events.with_column("day", lambda own: np.maximum(own["elapsed"] // DAY - self.days.start, 0))
        )
        starts, stops = find_runs(events["row"], events["day"])
        rows, day = events["row"].take(starts), events["day"].take(starts)
        values = np.clip(self.metric.aggregate.combine(events, starts, stops), *self.limits)
        kept = np.flatnonzero((day < completed.take(rows)) & (values != 0))
        return rows.take(kept), day.take(kept), values.take(kept)


def request_onsets(units: UnitBlocks, metrics: Mapping[str, EventMetric]) -> Pending[dict[Onset, list[float]]]:
    """Request the earliest and the median time from which units count, if any do."""
    times = {metric.onset: block_column(metric.onset.time) for metric in metrics.values()}
    return units.request_quantiles(
        {
            key: (apply(only_where, apply(np.less, time, LATEST), time), Quantiles([0, 0.5]))
            for key, time in times.items()
        }
    )


def request_by_days_since_exposure(
    units: UnitBlocks,
    dataset: Dataset,
    onsets: Mapping[Onset, list[float]],
    outcomes: Outcomes,
    metrics: Mapping[str, EventMetric],
) -> Pending[tuple[list[BreakdownPart], list[EarlyAndLatePeriods]]]:
    """Request each day's moments, and those of early and late periods, for the metrics that have daily values."""
    plans, phases = dict(_plan(dataset, onsets, outcomes, metrics)), units.phases

    def summarise(logs: BlockLogs) -> dict[str, list[MomentSeries]]:
        cell, cluster = phases.cell.compute(logs.block), cluster_index(logs.block)
        return {name: plan.summarise(logs, phases, cell, cluster) for name, plan in plans.items()}

    def finish(
        summaries: Pending[dict[str, list[MomentSeries]]],
    ) -> tuple[list[BreakdownPart], list[EarlyAndLatePeriods]]:
        days, periods = [], []
        for name, (by_day, *by_period) in summaries().items():
            plan, layout = plans[name], layout_of_part(name)
            for day, cells in zip(plan.days, by_day.moments(), strict=True):
                summary = _infer_summary(cells, is_binary=plan.metric.aggregate.daily_values == "binary")
                days.append(BreakdownPart(name, day, ArmMoments(layout, cells, phases), summary))
            for series in by_period:
                moments = ArmMoments(Layout(), series.moments()[0], phases)
                periods.append(EarlyAndLatePeriods(name, plan.days[: plan.common_days], plan.cuts, moments))
        return days, periods

    return partial(finish, units.request_events(summarise) if plans else dict)


def _plan(
    dataset: Dataset, onsets: Mapping[Onset, list[float]], outcomes: Outcomes, metrics: Mapping[str, EventMetric]
) -> Iterator[tuple[str, _DailyValues]]:
    spec, timeline = dataset.spec, dataset.timeline
    log_ends = {name: dataset.end_of_last_day(table) for name, table in dataset.logs.items()}
    for name, metric in metrics.items():
        has_daily_values = (
            metric.aggregate.daily_values and spec.metrics[name].takes_weights and not metric.drops_missing
        )
        has_ages = metric.log.follows_exposure or (metric.log.is_timed and spec.activation)
        if not (has_daily_values and has_ages and onsets[metric.onset]):
            continue
        by_date = metric.log.date_only
        end, *starts = (
            timeline.day(int(time)) if by_date else int(time)
            for time in (log_ends[metric.log.name], *onsets[metric.onset])
        )
        oldest_age, median_age = ((end - start) // (1 if by_date else DAY) for start in starts)
        first, last = (
            max(metric.delay // DAY, 0),
            oldest_age if metric.window_end is None else -(-metric.window_end // DAY),
        )
        if days := range(first, min(oldest_age, last, first + MAX_DAYS)):
            caps = [cap for cap in (outcomes.floors.get(name), outcomes.caps.get(name)) if cap]
            low = min(max((cap.limit for cap in caps if cap.is_floor), default=-np.inf), 0)
            high = max(min((cap.limit for cap in caps if not cap.is_floor), default=np.inf), 0)
            yield name, _DailyValues(metric, end, days, min(median_age, days.stop) - first, (low, high))


def _total_periods(rows: Ints, day: Ints, values: Floats, cuts: list[int]) -> tuple[Ints, list[Floats]]:
    """Return the units that have any of the daily values, and for each cut their totals before it and from it on."""
    starts, stops = find_runs(rows)
    period = np.searchsorted(cuts, np.arange(MAX_DAYS), "right").take(day)
    slot = period * len(starts) + np.repeat(np.arange(len(starts)), stops - starts)
    totals = np.bincount(slot, values, (len(cuts) + 1) * len(starts)).astype(float).reshape(len(cuts) + 1, -1)
    return rows.take(starts), [
        part.sum(axis=0) for index in range(len(cuts)) for part in np.vsplit(totals, [index + 1])
    ]


def _infer_summary(cells: list[Moments], *, is_binary: bool) -> MetricSummary:
    """Approximate a summary from means and variances, with lower bounds on the skewness and the non-zero units."""
    parts = [(cell.count(0), float(cell.mean[0]), float(cell.products[0, 0])) for cell in cells if cell.count(0)]
    units = sum(count for count, _, _ in parts)
    mean = sum(count * own_mean for count, own_mean, _ in parts) / max(units, 1)
    is_constant = all(not squares and own_mean == parts[0][1] for _, own_mean, squares in parts)
    if is_constant or not mean:
        return MetricSummary(units, 0 if mean else units, 0, None, None, None, None, None)
    variance = sum(max(squares, 0) + count * (own_mean - mean) ** 2 for count, own_mean, squares in parts) / units
    nonzero, cv = round(units * mean**2 / (variance + mean**2)), variance**0.5 / abs(mean)
    ones = nonzero if is_binary else 0
    return MetricSummary(units, units - nonzero, ones, None, None, cv - 1 / cv if cv > 1 or ones else 0, None, None)
