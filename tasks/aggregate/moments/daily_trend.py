"""Computes each metric's moments as they stood at the end of every day, in one pass over the events."""

import math
from collections.abc import Mapping
from datetime import date
from functools import partial, reduce

import numpy as np

from liftsift.spec import UNITS, Spec
from liftsift.stats.aggregation.sorted_ranges import count_edges_below, find_runs
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.group_moments import GroupMoments, Groups
from liftsift.stats.estimation.accumulators.moment_series import Intervals, MomentSeries, SeriesShape, interval_key
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases
from liftsift.tasks.aggregate.events.block_events import ACTIVATION, EXPOSURE, BlockLogs
from liftsift.tasks.aggregate.events.event_metrics import EventMetric, Looks
from liftsift.tasks.aggregate.moments.arm_moments import ArmMoments, Patterns
from liftsift.tasks.aggregate.moments.column_layout import Layout
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.aggregate.units import Pending, UnitBlocks, cluster_index
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import Timeline, to_microseconds

MAX_POINTS = 120


def has_trend(spec: Spec, name: str) -> bool:
    """Return whether a metric's sources have times. A quantile has no trend: its scores hold only for today."""
    is_timed = all(spec.sources[spec.metrics[part].events or UNITS].time for part in spec.parts(name))
    return is_timed and not spec.metrics[name].quantile


def choose_trend_days(dataset: Dataset) -> list[int]:
    """Return the days from the first exposure to the last on which anything but an outlier changed, thinned if many."""
    timeline, exposures, marks = dataset.timeline, dataset.cohort.coverage, dataset.event_days
    if exposures:
        metrics = [metric for metric in dataset.spec.metrics.values() if metric.window]
        longest = max([0, *(to_microseconds(metric.delay) + to_microseconds(metric.window) for metric in metrics)])
        marks += [timeline.day(exposures.first), timeline.day(min(exposures.last + longest, timeline.cutoff - 1))]
    if not marks:
        return []
    first, last = timeline.day(exposures.first) if exposures else min(marks), max(marks)
    return list(range(last, first - 1, -math.ceil((last - first + 1) / MAX_POINTS)))[::-1]


def request_trend(
    units: UnitBlocks,
    timeline: Timeline,
    days: list[int],
    outcomes: Outcomes,
    event_metrics: Mapping[str, EventMetric],
    layouts: Mapping[str, Layout],
) -> Pending[dict[date, dict[str, ArmMoments]]]:
    """Request the moments of each metric's layout at the end of each of some days before the readout's last."""
    if not (days and layouts):
        return dict
    looks = Looks.of(timeline, days)
    trends = {
        name: _Trend(name, layout, outcomes, event_metrics, looks, units.phases) for name, layout in layouts.items()
    }

    def summarise(logs: BlockLogs) -> dict[str, MomentSeries]:
        cluster, grouping = cluster_index(logs.block), _UnitGrouping()
        return {name: trend.summarise(logs, cluster, grouping) for name, trend in trends.items()}

    def finish(summaries: Pending[dict[str, MomentSeries]]) -> dict[date, dict[str, ArmMoments]]:
        moments, by_day = {name: series.moments() for name, series in summaries().items()}, {}
        for point, day in enumerate(days):
            phases = units.phases.through(day)
            by_day[timeline.date(day)] = {
                name: ArmMoments(layouts[name], moments[name][point], phases) for name in layouts
            }
        return by_day

    return partial(finish, units.request_events(summarise))


class _UnitGrouping:
    """Groups a block's units by their cell and their entry. Most metrics group them as the one before did."""

    _groups: Groups | None = None

    def moments(self, shape: SeriesShape, group: Ints, units: Intervals) -> GroupMoments:
        key = interval_key(shape, group, units)
        if not (self._groups and np.array_equal(self._groups.key, key)):
            self._groups = Groups.of(key)
        return GroupMoments.of_groups(units.values, self._groups, len(units.values))


class _Trend:
    """Summarises one metric. The values that depend on a total of events change over time, and the rest are fixed."""

    def __init__(
        self,
        name: str,
        layout: Layout,
        outcomes: Outcomes,
        metrics: Mapping[str, EventMetric],
        looks: Looks,
        phases: Phases,
    ) -> None:
        parts = outcomes.spec.parts(name)
        self._totals = {outcomes.raw(part): metrics[part] for part in parts if part in metrics}
        self._columns = [outcomes.value(part) for part in parts if part not in metrics]
        self._changing = [value for value in layout.values if value.depends_on(self._totals)]
        self._fixed = [value for value in layout.values if value not in self._changing]
        self._looks, self._points, self._patterns = looks, len(looks) - 1, Patterns(layout, phases)
        self._shape = self._patterns.series_shape(self._points, [*self._changing, *self._fixed])
        self._onset = ACTIVATION if outcomes.spec.activation else EXPOSURE
        self._is_in_ratio = any(set(parts) & set(metric.ratio or ()) for metric in outcomes.spec.metrics.values())

    def summarise(self, logs: BlockLogs, cluster: Ints | None, grouping: _UnitGrouping) -> MomentSeries:
        block, entry, group = logs.block, self._find_entry(logs), self._patterns.group(logs.block)
        units = Intervals([value.compute(block) for value in self._fixed], entry, self._points)
        fixed = grouping.moments(self._shape, group, units)
        if not self._totals:
            return MomentSeries.of(self._shape, group, cluster, units, fixed=fixed)
        # A ratio reuses the running totals of its parts. To keep every metric's would take too much memory.
        finders = {(_Trend, metric): partial(self._running_totals, logs, metric) for metric in self._totals.values()}
        running = [logs.shared(key, find) if self._is_in_ratio else find() for key, find in finders.items()]
        keys = _union([own for own, _ in running] + [self._nonzero_without_events(logs) * len(self._looks)])
        rows = keys // len(self._looks)
        look = keys - rows * len(self._looks)
        totals = {total: self._look_up(keys, rows, *own) for total, own in zip(self._totals, running, strict=True)}

        # Each value holds from its unit's entry or its own look, until the unit's next change.
        stop = np.append(look[1:], self._points)[: len(look)]
        stop[find_runs(rows)[1] - 1] = self._points
        values = [value.compute_with(totals, block, rows) for value in self._changing]
        changes = Intervals(values, np.maximum(look, entry.take(rows)), stop)
        return MomentSeries.of(self._shape, group, cluster, units, changes, rows, fixed)

    def _find_entry(self, logs: BlockLogs) -> Ints:
        """Return the first point at which each unit counts. For one that never does, that is the number of points."""
        looks, onset_time = self._looks, np.asarray(logs.block[self._onset.time])
        entries = [metric.first_look(logs, looks) for metric in self._totals.values()]
        entries = entries or [
            logs.shared((looks, self._onset), partial(count_edges_below, looks.cutoffs - 1, onset_time))
        ]
        entries += [np.where(np.isnan(column.compute(logs.block)), self._points, 0) for column in self._columns]
        for metric in self._totals.values():
            if metric.drops_missing:
                own = metric.counted(logs)
                first, entry = own.take(find_runs(own["row"])[0]), np.full(logs.unit_count, self._points)
                entry[first["row"]] = looks.first_including(first)
                entries.append(entry)
        return np.minimum(reduce(np.maximum, entries), self._points)

    def _running_totals(self, logs: BlockLogs, metric: EventMetric) -> tuple[Ints, Floats]:
        """Return a key for each unit and look at which the unit's total changes, and the total from then on."""
        events = metric.without_zeros(metric.counted(logs))
        key = events["row"] * len(self._looks) + self._looks.first_including(events)
        starts, stops = find_runs(key)
        first, last = find_runs(events["row"].take(starts))
        totals = metric.aggregate.combine(events, np.repeat(starts.take(first), last - first), stops)
        previous = np.roll(totals, 1)
        previous[first] = 0
        changed = np.flatnonzero(totals != previous)
        return key.take(starts.take(changed)), totals.take(changed)

    def _nonzero_without_events(self, logs: BlockLogs) -> Ints:
        """Return the units whose changing values are not zero before their first event, as under a floor."""
        if set(self._changing) <= self._totals.keys():
            return np.zeros(0, dtype=np.int64)
        zeros, rows = dict.fromkeys(self._totals, np.zeros(logs.unit_count)), np.arange(logs.unit_count)
        return np.flatnonzero(
            reduce(np.logical_or, (value.compute_with(zeros, logs.block, rows) != 0 for value in self._changing))
        )

    def _look_up(self, keys: Ints, rows: Ints, own_keys: Ints, totals: Floats) -> Floats:
        """Return a unit's total as of each key, from the totals at some of the keys."""
        if len(keys) == len(own_keys):
            return totals
        latest = np.searchsorted(own_keys, keys, "right")
        is_same_unit = np.append(-1, own_keys).take(latest) >= rows * len(self._looks)
        return np.where(is_same_unit, np.append(0.0, totals).take(latest), 0)


def _union(sorted_keys: list[Ints]) -> Ints:
    """Return the distinct values of some sorted arrays, in order."""
    keys = np.concatenate(sorted_keys)
    if len(keys) == max(map(len, sorted_keys)):
        return keys
    keys.sort(kind="stable")
    return keys.take(find_runs(keys)[0])
