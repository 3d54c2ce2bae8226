"""Summarises what moments do not show about a metric's values: extremes, counts of 0 and 1, and capping."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from liftsift.engine import Block
from liftsift.spec import Spec
from liftsift.stats.array_types import Ints
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.tasks.aggregate.events.unit_totals import IS_ACTIVATED
from liftsift.tasks.aggregate.outcomes import Cap, Outcomes
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, block_column
from liftsift.tasks.aggregate.units import UnitBlocks
from liftsift.tasks.ingest import Table


@dataclass(frozen=True)
class MetricSummary:
    """The range, skewness and capping of one metric's values. For a ratio, these are of its numerator.

    It pools all arms, so that nothing decided from it can favour one.
    """

    units: int
    zeros: int
    ones: int
    lowest: float | None
    highest: float | None
    skewness: float | None
    cap: Cap | None
    capped_units: int | None

    @classmethod
    def of(cls, shape: Shape, cap: Cap | None = None, capped_units: int | None = None) -> "MetricSummary":
        lowest, highest = (shape.lowest, shape.highest) if shape.count else (None, None)
        return cls(shape.count, shape.zeros, shape.ones, lowest, highest, shape.skewness, cap, capped_units)

    @property
    def is_proportion(self) -> bool:
        return self.units > 0 and self.zeros + self.ones == self.units

    @property
    def minority_proportion(self) -> float:
        """The share of units that differ from the usual value, taking that to be 0 or 1."""
        return 1 - max(self.zeros, self.ones) / self.units if self.units else 0.0


def summarise_metrics(
    units: UnitBlocks, outcomes: Outcomes, shapes: Mapping[UnitValue, Shape]
) -> dict[str, MetricSummary]:
    """Return each metric's summary, from the shapes of their values and a count of the units that were capped."""
    capped = _count_by_arm(
        units, {name: apply(Cap.binds, cap, outcomes.raw(name)) for name, cap in outcomes.caps.items()}
    )
    return {
        name: MetricSummary.of(
            shapes[outcomes.value(name)], outcomes.caps.get(name), sum(capped[name]) if name in capped else None
        )
        for name in outcomes.spec.metrics
    }


def count_missing_units(
    units: UnitBlocks, spec: Spec, table: Table, shapes: Mapping[UnitValue, Shape]
) -> dict[str, list[int]]:
    """Count, for each metric on the unit table that may lack values, the units in each arm that have none."""
    is_missing = {}
    for name, metric in spec.metrics_on(spec.main_source).items():
        column = block_column(table.numbers[str(metric.column)])
        if column in shapes and shapes[column].count == units.count:
            continue
        is_missing[name] = apply(np.isnan, column)
        for condition in table.filter(metric.where):
            is_missing[name] = apply(np.logical_and, is_missing[name], block_column(condition.column))
        if spec.activation:
            is_missing[name] = apply(np.logical_and, is_missing[name], IS_ACTIVATED)
    return _count_by_arm(units, is_missing)


def _count_by_arm(units: UnitBlocks, conditions: Mapping[str, UnitValue]) -> dict[str, list[int]]:
    arms = units.phases.arms

    def count(condition: UnitValue, block: Block) -> Ints:
        return np.bincount(block["arm"].compress(condition.compute(block)), minlength=arms)

    counts = units.summarise({name: partial(count, condition) for name, condition in conditions.items()})
    return {name: by_arm.tolist() for name, by_arm in counts.items()}
