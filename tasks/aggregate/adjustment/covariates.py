"""Turns CUPED covariates into numeric values with none missing, and winsorizes those that a few units dominate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from liftsift.engine import Block, Engine
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec import Spec
from liftsift.stats.array_types import Floats
from liftsift.stats.estimation import covariate_winsorization as winsorization
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.stats.estimation.quantile_ranks import Quantiles
from liftsift.tasks.aggregate.events.unit_totals import PRE_PERIOD, stored_total
from liftsift.tasks.aggregate.outcomes import capped, find_caps, find_floors
from liftsift.tasks.aggregate.unit_values import (
    UnitValue,
    apply,
    block_column,
    fill_missing,
    has_label,
    nonzero_values,
    only_where,
)
from liftsift.tasks.aggregate.units import UnitBlocks
from liftsift.tasks.ingest import Cohort, Table

MAX_LEVELS = 100


@dataclass(frozen=True)
class WinsorLimits:
    """The winsorization limits of a covariate, and the number of `units` that lie beyond them."""

    low: float
    high: float
    units: int = 0

    def within(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)

    def excess(self, values: Floats) -> Floats:
        return values - self.within(values)


@dataclass(frozen=True)
class Covariate:
    """One numeric covariate, with its description for messages.

    `redundant` marks a category's first level, which the others imply but whose balance is still worth a test. Where a
    few units dominate the `value`, it is adjusted for in two parts: what is within `clip`, and the excess.
    """

    description: str
    value: UnitValue
    redundant: bool = False
    clip: WinsorLimits | None = None

    @property
    def bulk(self) -> UnitValue:
        return apply(WinsorLimits.within, self.clip, self.value) if self.clip else self.value


def regression_terms(covariates: Sequence[Covariate]) -> tuple[list[UnitValue], list[UnitValue]]:
    """Return the values to regress on, and those of them that are to have one slope for all arms.

    Each arm's own slope for an excess would be unstable in an arm that lacks the extreme units. To drop the excess
    instead would lose most of the gain where they are real heavy users.
    """
    shared = [apply(WinsorLimits.excess, covariate.clip, covariate.value) for covariate in covariates if covariate.clip]
    return [*(covariate.bulk for covariate in covariates if not covariate.redundant), *shared], shared


def column_covariates(engine: Engine, spec: Spec, table: Table, cohort: Cohort) -> dict[str, list[Covariate]]:
    """Return the covariates for each column that is adjusted for: the number itself, or a category's levels."""
    columns = dict.fromkeys(column for name in spec.metrics for column in spec.covariates(name))
    return {
        column: _level_indicators(engine, table, cohort, column)
        if column in table.categories
        else [Covariate(quote(column), block_column(table.numbers[column]))]
        for column in columns
    }


def pre_period_covariates(units: UnitBlocks, spec: Spec) -> dict[str, list[Covariate]]:
    """Return each metric over the pre-period, under the same rules for caps and for units with no events."""
    metrics = {name: metric for name, metric in spec.metrics.items() if spec.has_pre_period(name)}
    totals = {
        name: stored_total(PRE_PERIOD, name, drops_missing=metric.drops_missing) for name, metric in metrics.items()
    }
    floors = find_floors(units, {name: (totals[name], metric.floor) for name, metric in metrics.items()})
    caps = find_caps(units, {name: (totals[name], metric.cap) for name, metric in metrics.items()})
    values = {name: capped(capped(total, floors.get(name)), caps.get(name)) for name, total in totals.items()}
    # A value's size says little about which side of a quantile it ends on. Its rank near that quantile says more.
    near = {
        name: (totals[name], _quantiles_around(metric.quantile))
        for name, metric in metrics.items()
        if metric.quantile and not metric.has_denominator
    }
    for name, edges in units.quantiles(near).items():
        values[name] = apply(_count_edges_below, totals[name], tuple(sorted(set(edges))))
    return {name: [Covariate(f"{quote(name)} in the pre-period", value)] for name, value in values.items()}


def find_clips(
    units: UnitBlocks, shapes: Mapping[UnitValue, Shape], samples: Mapping[UnitValue, Floats]
) -> dict[UnitValue, WinsorLimits]:
    """Return winsorization limits for those of the values whose variance the units beyond the limits dominate."""
    candidates = {
        value: (
            apply(nonzero_values, value) if winsorization.is_sparse(shape) else value,
            Quantiles(winsorization.levels(shape)),
        )
        for value, shape in shapes.items()
        if winsorization.may_be_dominated(shape)
        and not (value in samples and winsorization.is_cleared_by(samples[value], shape))
    }
    clips = {
        value: WinsorLimits(*winsorization.fences(shapes[value], *found))
        for value, found in units.quantiles(candidates).items()
    }
    clipped = units.summarise({value: partial(_summarise_clipped, clip, value) for value, clip in clips.items()})
    return {
        value: replace(clips[value], units=beyond)
        for value, (within, beyond) in clipped.items()
        if within.squares < (1 - winsorization.DOMINANT) * shapes[value].squares
    }


def _summarise_clipped(clip: WinsorLimits, value: UnitValue, block: Block) -> list[Any]:
    """Return the shape of a block's values within the limits, and the number of units beyond them."""
    values = value.compute(block)
    return [Shape.of(clip.within(values)), int(np.count_nonzero((values < clip.low) | (values > clip.high)))]


def complete_covariates(
    units: UnitBlocks,
    covariates: Sequence[Covariate],
    shapes: Mapping[UnitValue, Shape],
    clips: Mapping[UnitValue, WinsorLimits],
) -> dict[Covariate, list[Covariate]]:
    """Give each covariate its winsorization limits, and handle its missing values.

    A missing value takes the mean and sets an indicator, so that no unit is lost and the gap itself can be informative.
    """
    clipped = {covariate: replace(covariate, clip=clips.get(covariate.value)) for covariate in covariates}
    incomplete = [covariate for covariate in covariates if shapes[covariate.value].count < units.count]
    shapes = {**shapes, **units.shapes(clipped[covariate].bulk for covariate in incomplete if clipped[covariate].clip)}
    completed = {covariate: [with_clip] for covariate, with_clip in clipped.items()}
    for covariate in incomplete:
        mean = shapes[clipped[covariate].bulk].mean
        completed[covariate] = [
            replace(clipped[covariate], value=apply(fill_missing, covariate.value, mean)),
            Covariate(f"{covariate.description} being missing", apply(np.isnan, covariate.value)),
        ]
    return completed


def _level_indicators(engine: Engine, table: Table, cohort: Cohort, column: str) -> list[Covariate]:
    label = table.labels[column]
    levels = engine.rows(f"SELECT DISTINCT {label} FROM {cohort.table} ORDER BY 1 LIMIT {MAX_LEVELS + 1}")
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"{table.label}: the covariate {quote(column)} is text, such as {quote(levels[0][0])}, "
            f"with more than {MAX_LEVELS} different values. Make it a number, or group its values."
        )
    return [
        Covariate(describe_level(column, level), apply(has_label, block_column(label), (level,)), redundant=index == 0)
        for index, (level,) in enumerate(levels)
    ]


def describe_level(column: str, level: str | None) -> str:
    return f"{quote(column)} being {'missing' if level is None else quote(level)}"


def _quantiles_around(probability: float) -> Quantiles:
    below = [probability * part for part in (0.4, 0.7, 0.9)]
    return Quantiles(below + [1 - (1 - probability) * part for part in (1, 0.9, 0.7, 0.4)])


def _count_edges_below(values: Floats, edges: tuple[float, ...]) -> Floats:
    return only_where(~np.isnan(values), np.searchsorted(edges, values).astype(float))
