"""Projects cumulative metrics, whose totals grow with time, onto a new experiment that enrols units at an even pace.

A unit's age is the number of days since it entered the experiment.
"""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from liftsift.engine import Engine
from liftsift.spec import Spec
from liftsift.stats.array_types import Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.tasks.aggregate import Aggregates, ArmMoments, Layout
from liftsift.tasks.aggregate.metrics.unit_tables import build_totals
from liftsift.tasks.aggregate.moments.from_unit_batches import stream_moments
from liftsift.tasks.ingest import Dataset

MAX_AGES = 8
# The highest age that is used is one that this proportion of the units have reached.
MIN_PROPORTION_AT_AGE = 0.25


@dataclass(frozen=True)
class Snapshot:
    """The moments that a new experiment's control would have when its units' mean age is `mean_age`."""

    mean_age: float
    moments: ArmMoments


class _AgeGrid(NamedTuple):
    """Evenly spaced ages, with the event logs' first day and last complete day."""

    first_day: int
    last_day: int
    ages: list[int]


def is_cumulative(spec: Spec, metric: str) -> bool:
    """Return whether a metric keeps growing with a unit's age: it counts timed events, with no conversion window."""
    parts = [spec.metrics[part] for part in spec.parts(metric)]
    is_timed = any(part.events and spec.events[part.events].time for part in parts)
    return is_timed and not any(part.window or part.quantile for part in parts)


def project_snapshots(engine: Engine, dataset: Dataset, aggregates: Aggregates) -> dict[str, list[Snapshot]]:
    """Return snapshots of each cumulative metric at increasing mean ages. Each age takes one scan of the events."""
    layouts = {
        metric: Layout().add(inputs, weighted=True).add_balance(inputs)
        for metric, inputs in aggregates.estimator_inputs.items()
        if is_cumulative(dataset.spec, metric)
    }
    if not layouts:
        return {}
    grid = _choose_ages(engine, dataset)
    parts = {part for metric in layouts for part in dataset.spec.parts(metric)}
    control_by_age: dict[str, list[Moments]] = {metric: [] for metric in layouts}
    for age in grid.ages:
        build_totals(engine, dataset, "at_an_age", parts, until=partial(_day_of_reaching_age, grid.first_day, age))
        totals = replace(aggregates.outcomes, units="at_an_age").query()
        engine.view("aged", totals.where(f"arm = 0 AND coalesce(day, {grid.first_day}) + {age} <= {grid.last_day}"))
        scanned = stream_moments(engine, dataset, list(layouts.values()), "aged")
        for metric, moments in zip(layouts, scanned, strict=True):
            control_by_age[metric].append(moments.arms[0])
    # A unit that enters during a day has half of it on average. A unit with no exposure time has all of it.
    has_whole_day = not dataset.spec.units.time and not any(table.date_only for table in dataset.logs.values())
    days_in_test = [age + (1 if has_whole_day else 0.5) for age in grid.ages]
    return {
        metric: _mix_ages(layout, metric, days_in_test, control_by_age[metric], dataset.cohort.units[0])
        for metric, layout in layouts.items()
    }


def _day_of_reaching_age(first_day: int, age: int, units: pa.Table) -> Ints:
    """Return the day on which each unit reaches an age. A unit with no exposure day enters on `first_day`."""
    return np.asarray(units.column("day").fill_null(first_day).to_numpy() + age)


def _choose_ages(engine: Engine, dataset: Dataset) -> _AgeGrid:
    timeline, event_days = dataset.timeline, dataset.event_days
    if not event_days:
        return _AgeGrid(0, 0, [])
    first_day, last_day = min(event_days), min(max(event_days), timeline.day(timeline.cutoff) - 1)
    entry_days = f"SELECT coalesce(day, {first_day}) FROM cohort WHERE arm = 0"
    early_entry = engine.quantiles(entry_days, [MIN_PROPORTION_AT_AGE])
    days = last_day - int(early_entry[0]) + 1 if early_entry else 0
    step = max(math.ceil(days / MAX_AGES), 1)
    return _AgeGrid(first_day, last_day, list(range((step - 1) // 2, days, step)))


def _mix_ages(layout: Layout, metric: str, ages: list[float], by_age: list[Moments], units: int) -> list[Snapshot]:
    """Return a snapshot for each age, in which that age and all younger ones have equal numbers of units."""
    resized = [moments.repeated(units / moments.count(layout.of_everyone(metric))) for moments in by_age]
    return [
        Snapshot(sum(ages[:count]) / count, ArmMoments(layout, [reduce(Moments.merge, resized[:count])]))
        for count in range(1, len(ages) + 1)
    ]
