"""Projects cumulative metrics, whose totals grow with time, onto a new experiment that enrols units at an even pace.

A unit's age is the number of days since it entered the experiment.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from liftsift.stats.array_types import Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.quantile_ranks import Quantiles
from liftsift.tasks.aggregate import Aggregates, ArmMoments, Layout
from liftsift.tasks.aggregate.events.event_metrics import Looks, define_event_metrics
from liftsift.tasks.aggregate.events.unit_totals import truncate_totals
from liftsift.tasks.aggregate.moments.arm_moments import compute_moments
from liftsift.tasks.aggregate.unit_values import apply, block_column, only_where
from liftsift.tasks.aggregate.units import UnitBlocks
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.units.unit_blocks import UNKNOWN_DAY

MAX_AGES = 8
# The highest age that is used is one that this proportion of the units have reached.
MIN_PROPORTION_AT_AGE = 0.25
IS_CONTROL = apply(np.equal, block_column("arm"), 0)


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


def project_snapshots(dataset: Dataset, aggregates: Aggregates) -> dict[str, list[Snapshot]]:
    """Return snapshots of each cumulative metric at increasing mean ages. Each age takes one pass over the events."""
    layouts = {
        metric: Layout().add_metric(inputs, weighted=True).add_balance_columns(inputs)
        for metric, inputs in aggregates.estimator_inputs.items()
        if dataset.spec.is_cumulative(metric)
    }
    if not layouts:
        return {}
    grid = _choose_ages(aggregates.units, dataset)
    parts, now = {part for metric in layouts for part in dataset.spec.parts(metric)}, Looks.of(dataset.timeline)
    event_metrics = {name: metric for name, metric in define_event_metrics(dataset).items() if name in parts}
    control_by_age: dict[str, list[Moments]] = {metric: [] for metric in layouts}
    for age in grid.ages:
        last_day = apply(_day_at_age, block_column("exposed_day"), grid.first_day, age)
        blocks = truncate_totals(aggregates.units.blocks, now, event_metrics, last_day.compute)
        has_reached_age = apply(np.logical_and, IS_CONTROL, apply(np.less_equal, last_day, grid.last_day))
        scanned = compute_moments(replace(aggregates.units, blocks=blocks), list(layouts.values()), has_reached_age)
        for metric, moments in zip(layouts, scanned, strict=True):
            control_by_age[metric].append(moments.arms[0])
    # A unit that enters during a day has half of it on average. A unit with no exposure time has all of it.
    has_whole_day = not dataset.spec.units.time and not any(table.date_only for table in dataset.logs.values())
    days_in_test = [age + (1 if has_whole_day else 0.5) for age in grid.ages]
    return {
        metric: _mix_ages(layout, metric, days_in_test, control_by_age[metric], dataset.cohort.arm_sizes[0])
        for metric, layout in layouts.items()
    }


def _day_at_age(exposed_day: Ints, first_day: int, age: int) -> Ints:
    """Return the day on which each unit reaches an age. A unit with no exposure day enters on `first_day`."""
    return np.where(exposed_day == UNKNOWN_DAY, first_day, exposed_day) + age


def _choose_ages(units: UnitBlocks, dataset: Dataset) -> _AgeGrid:
    timeline, event_days = dataset.timeline, dataset.event_days
    if not event_days:
        return _AgeGrid(0, 0, [])
    first_day, last_day = min(event_days), min(max(event_days), timeline.day(timeline.cutoff) - 1)
    entry_days = apply(only_where, IS_CONTROL, apply(_day_at_age, block_column("exposed_day"), first_day, 0))
    (early_entry,) = units.quantiles({"entry": (entry_days, Quantiles([MIN_PROPORTION_AT_AGE]))}).values()
    days = last_day - int(early_entry[0]) + 1 if early_entry else 0
    step = max(math.ceil(days / MAX_AGES), 1)
    return _AgeGrid(first_day, last_day, list(range((step - 1) // 2, days, step)))


def _mix_ages(layout: Layout, metric: str, ages: list[float], by_age: list[Moments], units: int) -> list[Snapshot]:
    """Return a snapshot for each age, in which that age and all younger ones have equal numbers of units."""
    resized = [moments.repeated(units / moments.count(layout.column_of_all_units(metric))) for moments in by_age]
    return [
        Snapshot(sum(ages[:count]) / count, ArmMoments(layout, [reduce(Moments.merge, resized[:count])]))
        for count in range(1, len(ages) + 1)
    ]
