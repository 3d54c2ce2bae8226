"""The first pass over the units' values, which shows what later passes must allow for, such as gaps and outliers.

Where every pass reads the source again, this one also takes the values' moments and a sample of them. Most large tables
then need no other pass.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from liftsift.engine import Block
from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.tasks.aggregate.moments.arm_moments import ArmMoments, MomentsAccumulator, compute_moments
from liftsift.tasks.aggregate.moments.column_layout import EVERYONE, Layout
from liftsift.tasks.aggregate.unit_values import UnitValue
from liftsift.tasks.aggregate.units import UnitBlocks, summarise_shape

MAX_SAMPLED_UNITS, MAX_SAMPLED_VALUES = 50_000, 10_000_000


@dataclass(frozen=True)
class FirstPass:
    units: UnitBlocks
    shapes: dict[UnitValue, Shape]
    samples: dict[UnitValue, Floats] = field(default_factory=dict)
    moments: ArmMoments | None = None
    """The moments of all the values over all units."""

    def moments_of(self, layouts: list[Layout]) -> list[ArmMoments]:
        """Return the layouts' moments: from this pass if it has all their columns, and otherwise from another."""
        known = self.moments
        if not known or any(
            list(layout.populations) != [EVERYONE] or layout.values.keys() - known.layout.values.keys()
            for layout in layouts
        ):
            return compute_moments(self.units, layouts)
        positions = [[known.layout.values[value] for value in layout.values] for layout in layouts]
        return [
            ArmMoments(layout, [cell.select_columns(columns) for cell in known.cells], known.phases)
            for layout, columns in zip(layouts, positions, strict=True)
        ]


def take_first_pass(units: UnitBlocks, values: Iterable[UnitValue]) -> FirstPass:
    if not units.blocks.is_streamed:
        return FirstPass(units, units.shapes(values))
    layout = Layout()
    for value in values:
        layout.add_column(EVERYONE, value)
    accumulator = MomentsAccumulator(layout, units.phases)
    # An odd step does not fall in line with rows that alternate between variants.
    step = units.count // min(MAX_SAMPLED_UNITS, MAX_SAMPLED_VALUES // len(layout.values)) | 1

    def sample(value: UnitValue, block: Block) -> tuple[Floats]:
        return (value.compute(block)[step // 2 :: step].astype(float),)

    summarisers: dict[object, Callable[[Block], Any]] = {ArmMoments: accumulator.summarise}
    for value in layout.values:
        summarisers |= {(Shape, value): partial(summarise_shape, value), (sample, value): partial(sample, value)}
    found = units.summarise(summarisers)
    shapes = {value: found[Shape, value] for value in layout.values}
    samples = {value: np.concatenate(found[sample, value]) for value in shapes if shapes[value].count == units.count}
    return FirstPass(units, shapes, samples, accumulator.finish(found[ArmMoments]))
