"""The moments as they stood at the end of each day."""

import logging
import math
from datetime import date

from liftsift.engine import Engine
from liftsift.spec import UNITS, Spec
from liftsift.tasks.aggregate.daily import EXPERIMENT, daily_table
from liftsift.tasks.aggregate.layout import Layout
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.aggregate.replay import in_one_scan
from liftsift.tasks.aggregate.stream import Summarised, stream_moments
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import micros

log = logging.getLogger(__name__)

MOST_POINTS = 120


def has_trend(spec: Spec, name: str) -> bool:
    return all(spec.sources[spec.metrics[part].events or UNITS].time for part in spec.parts(name))


def by_day(
    engine: Engine, outcomes: Outcomes, layouts: dict[str, Layout], latest: dict[str, Summarised]
) -> dict[date, dict[str, Summarised]]:
    dataset = outcomes.dataset
    days = _days(engine, dataset)
    earlier = day_by_day if dataset.cohort.clusters else in_one_scan
    found = earlier(engine, outcomes, layouts, days[:-1]) if len(days) > 1 else []
    found.append({name: latest[name] for name in layouts})
    return dict(zip(map(dataset.timeline.date, days), found, strict=False))


def day_by_day(
    engine: Engine, outcomes: Outcomes, layouts: dict[str, Layout], days: list[int]
) -> list[dict[str, Summarised]]:
    """A scan for each day, which clusters need."""
    dataset, found = outcomes.dataset, []
    for number, day in enumerate(days, 1):
        log.debug("Summarising day %d of %d", number, len(days))
        engine.view("earlier", outcomes.query(dataset.timeline.midnight(day + 1)))
        found.append(
            dict(zip(layouts, stream_moments(engine, dataset, list(layouts.values()), "earlier"), strict=True))
        )
    return found


def _days(engine: Engine, dataset: Dataset) -> list[int]:
    """From the first exposure to the last day on which anything changed; evenly thinned for a long experiment."""
    timeline, cohort = dataset.timeline, dataset.cohort
    marks = [
        day
        for table in dataset.logs.values()
        for day in engine.row(f"SELECT min(slot), max(slot) FROM {daily_table(table)} WHERE phase = {EXPERIMENT}")
        if day is not None
    ]
    if cohort.first is not None and cohort.last is not None:
        spans = [
            micros(metric.delay) + micros(metric.window) for metric in dataset.spec.metrics.values() if metric.window
        ]
        marks += [
            timeline.day(cohort.first),
            timeline.day(min(cohort.last + max(spans, default=0), timeline.cutoff - 1)),
        ]
    if not marks:
        return []
    first, last = min(marks), max(marks)
    return list(range(last, first - 1, -math.ceil((last - first + 1) / MOST_POINTS)))[::-1]
