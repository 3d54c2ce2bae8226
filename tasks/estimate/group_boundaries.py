"""Finds the group-sequential boundaries of each comparison, from its estimates at the end of every day so far."""

from datetime import date

import numpy as np

from liftsift.stats.testing.group_sequential import information_steps, spending_boundaries
from liftsift.stats.testing.sequential import Boundary
from liftsift.tasks.aggregate import Aggregates, ArmMoments
from liftsift.tasks.estimate.effect_rows import EffectFitter
from liftsift.tasks.ingest import Dataset


def find_boundaries(dataset: Dataset, aggregates: Aggregates, metric: str, arm: int) -> dict[date, Boundary]:
    """Return a comparison's boundary on each day from the first on which it could be tested. The last is today's.

    Every day counts as an analysis, whether or not a readout ran. So the result depends only on the data.
    """
    spec, timeline = dataset.spec, dataset.timeline
    assert spec.end and timeline.start is not None
    first, today = timeline.day(timeline.start), timeline.day(timeline.cutoff - 1)
    by_day = {
        number: moments[metric]
        for day, moments in aggregates.metrics_by_day.items()
        if metric in moments and first <= (number := today + (day - timeline.date(today)).days) < today
    }
    has_trend = any(metric in moments for moments in aggregates.metrics_by_day.values())
    path = {
        day: point
        for day, moments in (by_day | {today: aggregates.metrics[metric]}).items()
        if (point := _measure(dataset, aggregates, moments, metric, arm))
    }
    days = np.arange(min(path, default=today) if has_trend else first, today + 1)
    if has_trend and path:
        information, z = np.array(list(path.values())).T
        # A long experiment's trend skips days, which then share a step.
        steps = np.diff(np.interp(days, list(path), np.append(0, np.cumsum(information_steps(information, z)))))
    else:
        steps = np.full(len(days) - 1, np.inf)
    times = np.array([min(timeline.midnight(int(day) + 1), timeline.cutoff) for day in days])
    elapsed = (times - timeline.start) / (timeline.closing(spec.end) - timeline.start)
    return dict(zip(map(timeline.date, days.tolist()), spending_boundaries(elapsed, steps), strict=True))


def _measure(
    dataset: Dataset, aggregates: Aggregates, moments: ArmMoments, metric: str, arm: int
) -> tuple[float, float] | None:
    """Return the information about the lift and the z-value, or None if there is no test."""
    fitter = EffectFitter(dataset.spec, aggregates, moments, interim=False)
    for estimator in dict.fromkeys([dataset.spec.estimator(metric), "plain"]):
        estimate = fitter.estimate(metric, arm, estimator)
        if estimate.test and (row := estimate.row).se:
            level = (abs(row.mean_control or 0) + abs(row.mean_treatment or 0)) / 2 or row.se
            return (level / row.se) ** 2, estimate.test.inference.z
    return None
