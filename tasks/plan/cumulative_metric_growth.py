"""Metrics whose totals grow, as they would stand in a new experiment whose units enter at an even pace."""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from liftsift.engine import Engine
from liftsift.spec import Spec
from liftsift.stats.array_types import Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.tasks.aggregate import Aggregates, Layout, Summarised
from liftsift.tasks.aggregate.metrics.unit_tables import build_totals
from liftsift.tasks.aggregate.moments.from_unit_batches import stream_moments
from liftsift.tasks.ingest import Dataset

MOST_AGES = 8
# The longest time in the test that is used is one that this share of the units have had.
OLDEST_SHARE = 0.25


@dataclass(frozen=True)
class Stage:
    """Control's units in such an experiment, once they have spent `age` days in it on average."""

    age: float
    summarised: Summarised


def grows(spec: Spec, name: str) -> bool:
    parts = [spec.metrics[part] for part in spec.parts(name)]
    is_timed = any(part.events and spec.events[part.events].time for part in parts)
    return is_timed and not any(part.window or part.quantile for part in parts)


def stages(engine: Engine, dataset: Dataset, aggregates: Aggregates) -> dict[str, list[Stage]]:
    """Each is an even mixture of the units at their younger ages, and each age takes a scan."""
    layouts = {
        name: Layout().add(recipe, weighted=True).add_balance(recipe)
        for name, recipe in aggregates.recipes.items()
        if grows(dataset.spec, name)
    }
    first, ages, last = _ages(engine, dataset) if layouts else (0, [], 0)
    parts, by_age = {part for name in layouts for part in dataset.spec.parts(name)}, []
    for age in ages:
        build_totals(engine, dataset, "at_an_age", parts, until=partial(_last_days, first, age))
        aged = replace(aggregates.outcomes, units="at_an_age").query()
        engine.view("aged", aged.where(f"arm = 0 AND coalesce(day, {first}) + {age} <= {last}"))
        by_age.append([each.arms[0] for each in stream_moments(engine, dataset, list(layouts.values()), "aged")])
    # Units that enter through a day have half of it. These, with no time of their own, had it whole.
    whole = not dataset.spec.units.time and not any(table.date_only for table in dataset.logs.values())
    days = [age + (1 if whole else 0.5) for age in ages]
    return {
        name: _mixtures(layout, name, days, [each[number] for each in by_age], dataset.cohort.units[0])
        for number, (name, layout) in enumerate(layouts.items())
    }


def _last_days(first: int, age: int, units: pa.Table) -> Ints:
    return np.asarray(units.column("day").fill_null(first).to_numpy() + age)


def _ages(engine: Engine, dataset: Dataset) -> tuple[int, list[int], int]:
    """The logs' first day, for units with none of their own; evenly spaced ages in days; and their last whole day."""
    timeline, marks = dataset.timeline, dataset.event_days
    if not marks:
        return 0, [], 0
    first, last = min(marks), min(max(marks), timeline.day(timeline.cutoff) - 1)
    entered = engine.quantiles(f"SELECT coalesce(day, {first}) FROM cohort WHERE arm = 0", [OLDEST_SHARE])
    days = last - int(entered[0]) + 1 if entered else 0
    step = max(math.ceil(days / MOST_AGES), 1)
    return first, list(range((step - 1) // 2, days, step)), last


def _mixtures(layout: Layout, name: str, days: list[float], by_age: list[Moments], units: int) -> list[Stage]:
    alike = [each.repeated(units / each.count(layout.of_everyone(name))) for each in by_age]
    return [
        Stage(sum(days[:count]) / count, Summarised(layout, [reduce(Moments.merge, alike[:count])]))
        for count in range(1, len(days) + 1)
    ]
