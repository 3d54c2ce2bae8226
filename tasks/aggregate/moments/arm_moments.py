"""Computes the moments of a layout's columns in each arm and ramp phase, block by block."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from liftsift.engine import Block
from liftsift.stats.array_types import Ints
from liftsift.stats.estimation.accumulators.moment_series import Intervals, MomentSeries, SeriesShape
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.stats.estimation.ramp_phase_weights import reweighted
from liftsift.stats.estimation.treatment_effects import Columns
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases
from liftsift.tasks.aggregate.moments.column_layout import Layout
from liftsift.tasks.aggregate.unit_values import UnitValue
from liftsift.tasks.aggregate.units import UnitBlocks, cluster_index

# Units are grouped by their pattern if there are at most so many patterns, with at most so many products in all.
MAX_PATTERNS, MAX_PRODUCTS = 256, 1_000_000


@dataclass(frozen=True)
class ArmMoments:
    """The moments of each cell (one arm in one ramp phase), and the layout of their columns.

    With no `phases`, a cell is a variant.
    """

    layout: Layout
    cells: list[Moments]
    phases: Phases | None = None
    shapes: Mapping[Columns, list[Shape]] = field(default_factory=dict)
    """Each arm's higher moments of an estimator's residuals, by its columns, where the saddlepoint test applies."""

    @cached_property
    def arms(self) -> list[Moments]:
        """Each variant's moments, control first. To compare two, take those of `reweighted_for`."""
        arms = self.phases.arms if self.phases else len(self.cells)
        return [reduce(Moments.merge, self.cells[arm::arms]) for arm in range(arms)]

    @cached_property
    def pooled(self) -> Moments:
        return reduce(Moments.merge, self.arms)

    @property
    def is_phased(self) -> bool:
        return len(self.cells) > len(self.arms)

    def reweighted_for(self, arm: int) -> list[Moments]:
        """Return each variant's moments, with control and one arm weighted to the same mix of phases.

        If there are phases, the other arms are then empty.
        """
        if not (self.phases and self.is_phased):
            return self.arms
        if arm not in self._reweighted:
            weights, sizes, arms = self.phases.weights(arm), self.phases.sizes, self.phases.arms
            self._reweighted[arm] = [reweighted(self.cells[n::arms], weights[:, n], sizes[:, n]) for n in range(arms)]
        return self._reweighted[arm]

    def without_ramp(self) -> "ArmMoments":
        """Return the moments with the ramp phases pooled, so that a cell is one arm in one stratum."""
        if not self.phases or len(self.phases.starts) == 1:
            return self
        phases = replace(self.phases, starts=[0])
        cells = [reduce(Moments.merge, self.cells[cell :: phases.cells]) for cell in range(phases.cells)]
        return ArmMoments(self.layout, cells, phases)

    def with_arms(self, order: list[int]) -> "ArmMoments":
        """Return the moments with the arms in another order, so that another arm serves as control."""
        cells = [self.cells[start + arm] for start in range(0, len(self.cells), len(order)) for arm in order]
        shapes = {columns: [by_arm[arm] for arm in order] for columns, by_arm in self.shapes.items()}
        return ArmMoments(self.layout, cells, self.phases and self.phases.with_arms(order), shapes)

    @cached_property
    def _reweighted(self) -> dict[int, list[Moments]]:
        return {}


class Patterns:
    """Numbers the combinations of a layout's populations that a unit can be in.

    With strata or subgroups, a layout has hundreds of columns but few different values. Units with the same pattern
    need only the products of those values.
    """

    def __init__(self, layout: Layout, phases: Phases) -> None:
        self.layout, self.phases = layout, phases
        self._levels = {subset.by: subset.levels for subsets in layout.populations for subset in subsets}
        self.count = math.prod(self._levels.values())

    @property
    def are_few(self) -> bool:
        return self.count <= min(MAX_PATTERNS, max(MAX_PRODUCTS // len(self.layout.values) ** 2, 1))

    def group(self, block: Block) -> Ints:
        """Return each unit's group, which numbers its cell and its pattern."""
        group: Ints = self.phases.cell.compute(block)
        for by, levels in self._levels.items():
            group = group * levels + by.compute(block)
        return group

    def series_shape(self, points: int, values: Sequence[UnitValue]) -> SeriesShape:
        """Return the shape of a series that is given the layout's values in this order."""
        digits = dict(zip(self._levels, np.indices([*self._levels.values()]).reshape(-1, self.count), strict=True))
        members = np.ones((self.count, len(self.layout.populations)), dtype=bool)
        for index, subsets in enumerate(self.layout.populations):
            for subset in subsets:
                members[:, index] &= digits[subset.by] == subset.level
        position = {value: index for index, value in enumerate(values)}
        value = np.array([position[value] for value in self.layout.column_values])
        return SeriesShape(points, self.phases.cells, members, self.layout.population, value)


class MomentsAccumulator:
    """Summarises blocks as a layout's moments. With `only`, it takes just the units for which that value is true."""

    def __init__(self, layout: Layout, phases: Phases, only: UnitValue | None = None) -> None:
        self._patterns, self._only = Patterns(layout, phases), only
        self._shape = self._patterns.series_shape(1, list(layout.values)) if self._patterns.are_few else None

    def summarise(self, block: Block) -> MomentSeries | list[Moments] | None:
        layout, phases = self._patterns.layout, self._patterns.phases
        rows = np.flatnonzero(self._only.compute(block)) if self._only else None
        chosen = slice(None) if rows is None else rows
        group = (self._patterns.group(block) if self._shape else phases.cell.compute(block))[chosen]
        if not len(group):
            return None
        cluster = cluster_index(block, rows)
        if self._shape:
            values = [value.compute(block)[chosen] for value in layout.values]
            return MomentSeries.of(self._shape, group, cluster, Intervals(values, 0, 1))
        columns, present = layout.read(block, chosen)
        return [
            Moments.of(
                [column.take(own) for column in columns],
                present[:, own],
                layout.population,
                None if cluster is None else cluster[own],
            )
            for own in (np.flatnonzero(group == cell) for cell in range(phases.cells))
        ]

    def finish(self, summary: MomentSeries | list[Moments] | None) -> ArmMoments:
        layout, phases = self._patterns.layout, self._patterns.phases
        cells = summary.moments()[0] if isinstance(summary, MomentSeries) else summary
        return ArmMoments(
            layout, cells or [Moments.empty(layout.population, len(layout.populations))] * phases.cells, phases
        )


def compute_moments(units: UnitBlocks, layouts: Sequence[Layout], only: UnitValue | None = None) -> list[ArmMoments]:
    """Return every layout's moments from one pass, over all units or `only` those for which a value is true."""
    accumulators = [MomentsAccumulator(layout, units.phases, only) for layout in layouts]
    summaries = units.summarise({accumulator: accumulator.summarise for accumulator in accumulators})
    return [accumulator.finish(summary) for accumulator, summary in summaries.items()]
