"""Computes the breakdowns that are shown beside a metric: a funnel's steps, and the levels of its `by` column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.tasks.aggregate.adjustment.estimator_inputs import EstimatorInputs
from liftsift.tasks.aggregate.events.split_by_levels import Levels
from liftsift.tasks.aggregate.events.unit_totals import PART, stored_total
from liftsift.tasks.aggregate.metric_summaries import MetricSummary
from liftsift.tasks.aggregate.moments.arm_moments import ArmMoments, compute_moments
from liftsift.tasks.aggregate.moments.column_layout import EVERYONE, Layout, MetricColumns, Population, population_of
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, block_column
from liftsift.tasks.aggregate.units import UnitBlocks

FLOOR_LEVEL = "(floor)"


@dataclass(frozen=True)
class BreakdownPart:
    """The moments of one part of a metric. `key` is its funnel step, its level, or its day since exposure."""

    metric: str
    key: int | str
    moments: ArmMoments
    summary: MetricSummary


def layout_of_part(metric: str, value: UnitValue | None = None, members: Population = EVERYONE) -> Layout:
    """Return a layout whose only column is a part of a metric, for its unadjusted estimate."""
    layout = Layout()
    layout.metrics[metric] = MetricColumns(layout.add_regression(members, value or block_column(PART)))
    return layout


def compute_breakdowns(
    units: UnitBlocks, outcomes: Outcomes, estimator_inputs: Mapping[str, EstimatorInputs], levels: Mapping[str, Levels]
) -> list[BreakdownPart]:
    """Return the moments of every funnel step, and of every level in which any unit has something."""
    values: dict[tuple[str, int | str], UnitValue] = {}
    for name, inputs in estimator_inputs.items():
        keys: Sequence[int | str] = levels[name].names if name in levels else range(1, len(inputs.metric.steps) + 1)
        for index, key in enumerate(keys):
            values[name, key] = apply(_scale_like, stored_total(PART, name, index), inputs.outcome, outcomes.raw(name))
        if name in levels and name in outcomes.floors:
            values[name, FLOOR_LEVEL] = apply(_raised_from_zero, inputs.outcome, outcomes.raw(name))
    shapes = units.shapes(values.values())
    kept = {
        pair: value
        for pair, value in values.items()
        if pair[0] not in levels or shapes[value].zeros < shapes[value].count
    }
    layouts = [
        layout_of_part(name, value, population_of(estimator_inputs[name].members)) for (name, _), value in kept.items()
    ]
    return [
        BreakdownPart(name, key, moments, MetricSummary.of(shapes[value]))
        for ((name, key), value), moments in zip(kept.items(), compute_moments(units, layouts), strict=True)
    ]


def _raised_from_zero(whole: Floats, raw_whole: Floats) -> Floats:
    """Return what a floor adds to the units whose total is zero, which no scaling of their parts can give."""
    return np.asarray(whole * (raw_whole == 0))


def _scale_like(part: Floats, whole: Floats, raw_whole: Floats) -> Floats:
    """Scale a part as a cap or a floor has scaled the whole, so that a unit's parts still add up."""
    is_unscaled = (whole == raw_whole) | (raw_whole == 0)
    return np.where(is_unscaled, part, part * whole / np.where(is_unscaled, 1, raw_whole))
