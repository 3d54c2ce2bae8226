"""Chooses the days of a metric's trend, and collects its moments as they stood at the end of each."""

import math
from datetime import date

from liftsift.engine import Engine
from liftsift.spec import UNITS, Spec
from liftsift.tasks.aggregate.metrics.unit_values_sql import Outcomes
from liftsift.tasks.aggregate.moments.column_layout import Layout
from liftsift.tasks.aggregate.moments.cumulative_by_day import replayed
from liftsift.tasks.aggregate.moments.from_unit_batches import ArmMoments
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import to_microseconds

MOST_POINTS = 120


def has_trend(spec: Spec, name: str) -> bool:
    """A quantile's scores hold only near today's value."""
    is_timed = all(spec.sources[spec.metrics[part].events or UNITS].time for part in spec.parts(name))
    return is_timed and not spec.metrics[name].quantile


def by_day(
    engine: Engine, outcomes: Outcomes, layouts: dict[str, Layout], latest: dict[str, ArmMoments]
) -> dict[date, dict[str, ArmMoments]]:
    dataset = outcomes.dataset
    days = trend_days(dataset)
    found = replayed(engine, outcomes, layouts, days[:-1]) if len(days) > 1 else []
    found.append({name: latest[name] for name in layouts})
    return dict(zip(map(dataset.timeline.date, days), found, strict=False))


def trend_days(dataset: Dataset) -> list[int]:
    """From the first exposure to the last day on which anything but a stray changed; thinned if that is long."""
    timeline, cohort = dataset.timeline, dataset.cohort
    marks = dataset.event_days
    if exposed := cohort.extent:
        spans = [
            to_microseconds(metric.delay) + to_microseconds(metric.window)
            for metric in dataset.spec.metrics.values()
            if metric.window
        ]
        marks += [
            timeline.day(exposed.first),
            timeline.day(min(exposed.last + max([0, *spans]), timeline.cutoff - 1)),
        ]
    if not marks:
        return []
    first, last = timeline.day(exposed.first) if exposed else min(marks), max(marks)
    return list(range(last, first - 1, -math.ceil((last - first + 1) / MOST_POINTS)))[::-1]
