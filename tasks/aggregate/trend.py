"""The days on which the cumulative trend is computed."""

import math

from liftsift.spec import UNITS, Spec
from liftsift.tasks.aggregate.daily import EXPERIMENT, daily_table
from liftsift.tasks.engine import Engine
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import micros

MOST_POINTS = 120


def has_trend(spec: Spec, name: str) -> bool:
    return all(spec.sources[spec.metrics[part].events or UNITS].time for part in spec.parts(name))


def trend_days(engine: Engine, dataset: Dataset) -> list[int]:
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
