"""Computes each arm's quantile of a metric in one pass with bounded memory, and linearises it as a mean of scores."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from liftsift.engine import Block
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.quantiles import Histogram, LinearisedQuantile
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases
from liftsift.tasks.aggregate.events.block_events import BlockLogs
from liftsift.tasks.aggregate.events.event_metrics import EventMetric, Looks
from liftsift.tasks.aggregate.unit_values import UnitValue, is_known
from liftsift.tasks.aggregate.units import Pending, UnitBlocks

# The phases' weights are rounded to multiples of one over this. The estimators make up for the rest.
WEIGHT_RESOLUTION = 1024


@dataclass(frozen=True, eq=False)
class LinearisedQuantiles:
    """A metric's linearised quantile in each of the `arms`, and in all of them `pooled`.

    The pooled one does not depend on the arm, so it can score the pre-period.
    """

    arms: list[LinearisedQuantile]
    pooled: LinearisedQuantile
    histogram: Histogram

    def score(self, values: Floats, arm: Ints) -> Floats:
        """Return each value's score in its arm."""
        scores = np.empty(len(values))
        for index, quantile in enumerate(self.arms):
            rows = np.flatnonzero(arm == index)
            scores[rows] = quantile.scored(values.take(rows))
        return scores


@dataclass(frozen=True, eq=False)
class Distribution:
    """A histogram of values by arm, weighted for any ramp phases, and each arm's number of `units` that have any."""

    histogram: Histogram
    units: Ints

    @classmethod
    def of(cls, phases: Phases, values: Floats, cell: Ints, cell_of_units: Ints) -> Distribution:
        histogram = Histogram.of(values, cell, np.round(WEIGHT_RESOLUTION * _average_weights(phases)))
        return cls(histogram, np.bincount(cell_of_units, minlength=phases.cells).reshape(-1, phases.arms).sum(axis=0))

    def merge(self, other: Distribution) -> Distribution:
        return Distribution(self.histogram.merge(other.histogram), self.units + other.units)

    def linearise(self, probability: float) -> LinearisedQuantiles:
        histogram = self.histogram
        pooled = LinearisedQuantile.of(histogram, histogram.counts.sum(axis=0), probability, int(self.units.sum()))
        arms = [
            LinearisedQuantile.of(histogram, counts, probability, units, pooled.quantile)
            for counts, units in zip(histogram.counts, self.units.tolist(), strict=True)
        ]
        return LinearisedQuantiles(arms, pooled, histogram)


def distributions_of_events(
    units: UnitBlocks, now: Looks, metrics: Mapping[str, EventMetric]
) -> dict[str, Distribution]:
    """Return the distribution of each metric's events' values, over the units that count for it."""
    phases = units.phases

    def summarise(block: Block) -> dict[str, Distribution]:
        logs, cell, distributions = BlockLogs(block), phases.cell.compute(block), {}
        for name, metric in metrics.items():
            events = metric.counted(logs)
            events = events.where(metric.first_look(logs, now).take(events["row"]) == 0)
            has_events = np.bincount(events["row"], minlength=logs.unit_count) > 0
            distributions[name] = Distribution.of(phases, events["value"], cell.take(events["row"]), cell[has_events])
        return distributions

    return units.blocks.reduce(summarise) if metrics else {}


def request_distributions(units: UnitBlocks, values: Mapping[str, UnitValue]) -> Pending[dict[str, Distribution]]:
    """Request the distribution of each value over the units that have it."""
    return units.request({name: partial(_summarise_units, units.phases, value) for name, value in values.items()})


def _summarise_units(phases: Phases, value: UnitValue, block: Block) -> Distribution:
    values = value.compute(block)
    cell = phases.cell.compute(block).compress(known := is_known(values))
    return Distribution.of(phases, values.compress(known), cell, cell)


def _average_weights(phases: Phases) -> Floats:
    """Return weights by phase and arm: a variant's in its own comparison, and control's averaged over all."""
    if len(phases) == 1 or phases.arms == 1:
        return np.ones((len(phases), phases.arms))
    weights = np.sum([phases.weights(arm) for arm in range(1, phases.arms)], axis=0)
    weights[:, 0] /= phases.arms - 1
    return np.asarray(weights)
