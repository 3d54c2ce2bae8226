"""Defines each unit's value of each metric, after any cap (winsorization), floor, threshold or quantile score."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from liftsift.spec import Spec
from liftsift.spec.parsing.field_types import parse_percentile
from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.estimation.quantile_ranks import Quantiles
from liftsift.tasks.aggregate.events.unit_totals import EVENT_COUNT, IS_ACTIVATED, SINCE_EXPOSURE, TOTAL, stored_total
from liftsift.tasks.aggregate.quantiles import LinearisedQuantiles, request_distributions
from liftsift.tasks.aggregate.unit_values import (
    UnitValue,
    apply,
    block_column,
    fill_missing,
    nonzero_values,
    only_where,
)
from liftsift.tasks.aggregate.units import UnitBlocks
from liftsift.tasks.ingest import Table

# A sum such as 0.1 + 0.7 falls short of a threshold of 0.8 by rounding alone.
THRESHOLD_TOLERANCE = 1e-12

Limits = Mapping[str, tuple[UnitValue, float | str | None]]
"""By metric: the values to limit, and the spec's `cap` or `floor` for them."""


@dataclass(frozen=True)
class Cap:
    """An upper limit on a metric's values, or with `is_floor` a lower one.

    A negative `cap` on values that include zeros, such as refunds, becomes a floor, since zero must stay zero.
    """

    limit: float
    is_floor: bool = False

    def binds(self, values: Floats) -> Bools:
        return values < self.limit if self.is_floor else values > self.limit


@dataclass(frozen=True)
class Outcomes:
    """The definition of every metric's value for a unit. A unit that does not count for a metric has NaN."""

    spec: Spec
    columns: dict[str, UnitValue] = field(default_factory=dict)
    """The metrics on the unit table, after their `where` and `missing`."""
    caps: dict[str, Cap] = field(default_factory=dict)
    floors: dict[str, Cap] = field(default_factory=dict)
    quantiles: dict[str, LinearisedQuantiles] = field(default_factory=dict)

    def raw(self, name: str) -> UnitValue:
        """Return a metric's value before it is transformed. For a ratio, that is each unit's own ratio."""
        metric = self.spec.metrics[name]
        if metric.ratio:
            return apply(_divide, *map(self.value, metric.ratio))
        if metric.events:
            return stored_total(TOTAL, name, drops_missing=metric.drops_missing)
        return apply(only_where, IS_ACTIVATED, self.columns[name]) if self.spec.activation else self.columns[name]

    def value(self, name: str) -> UnitValue:
        """Return the value that is averaged: a metric's own, a ratio's numerator, or a quantile's score."""
        if ratio := self.spec.metrics[name].ratio:
            return apply(_ratio_numerator, *map(self.value, ratio), self.caps.get(name))
        return self._transform(name, self.raw(name))

    def denominator(self, name: str) -> UnitValue | None:
        """Return a ratio's denominator, or the number of a quantile's events."""
        metric = self.spec.metrics[name]
        if metric.ratio:
            return self.value(metric.ratio[1])
        return stored_total(EVENT_COUNT, name) if metric.has_denominator else None

    def without_activation(self, name: str) -> UnitValue:
        """Return the value that a metric would have if every exposed unit counted from its exposure."""
        if name in self.columns:
            return self._transform(name, self.columns[name])
        return self._transform(
            name, stored_total(SINCE_EXPOSURE, name, drops_missing=self.spec.metrics[name].drops_missing)
        )

    def _transform(self, name: str, value: UnitValue) -> UnitValue:
        metric = self.spec.metrics[name]
        if metric.at_least is not None:
            return apply(_reaches, value, metric.at_least - THRESHOLD_TOLERANCE * abs(metric.at_least))
        if name in self.quantiles and not metric.has_denominator:
            return apply(LinearisedQuantiles.score, self.quantiles[name], value, block_column("arm"))
        return capped(capped(value, self.floors.get(name)), self.caps.get(name))


def define_outcomes(
    units: UnitBlocks, spec: Spec, table: Table, event_quantiles: dict[str, LinearisedQuantiles]
) -> Outcomes:
    """Find the floors, caps and quantiles that the metrics ask for. Ratios come after their parts."""
    columns = {}
    for name, metric in spec.metrics_on(spec.main_source).items():
        value = block_column(table.numbers[str(metric.column)])
        for condition in table.filter(metric.where):
            value = apply(only_where, block_column(condition.column), value)
        columns[name] = value if metric.drops_missing else apply(fill_missing, value, 0.0)
    outcomes = Outcomes(spec, columns, quantiles=event_quantiles)
    simple = {name: metric for name, metric in spec.metrics.items() if not metric.ratio}
    of_units = {
        name: outcomes.raw(name) for name, metric in simple.items() if metric.quantile and not metric.has_denominator
    }
    outcomes = replace(
        outcomes,
        floors=find_floors(units, {name: (outcomes.raw(name), metric.floor) for name, metric in simple.items()}),
        caps=find_caps(units, {name: (outcomes.raw(name), metric.cap) for name, metric in simple.items()}),
        quantiles=event_quantiles
        | {
            name: found.linearise(simple[name].quantile or 0)
            for name, found in request_distributions(units, of_units)().items()
        },
    )
    ratios = {name: (outcomes.raw(name), metric.cap) for name, metric in spec.metrics.items() if metric.ratio}
    return replace(outcomes, caps=outcomes.caps | find_caps(units, ratios))


def capped(value: UnitValue, cap: Cap | None) -> UnitValue:
    return apply(np.maximum if cap.is_floor else np.minimum, value, cap.limit) if cap else value


def find_floors(units: UnitBlocks, wanted: Limits) -> dict[str, Cap]:
    """Turn each `floor` into a number. A percentile is of all the values, in all arms together."""
    return {name: Cap(limit, is_floor=True) for name, (limit, _) in _find_limits(units, wanted).items()}


def find_caps(units: UnitBlocks, wanted: Limits) -> dict[str, Cap]:
    """Turn each `cap` into a number. A percentile is of the non-zero values, in all arms together.

    If that is negative though some values are zero, the cap becomes a floor, counted from the other end.
    """
    limits = _find_limits(units, {name: (apply(nonzero_values, value), cap) for name, (value, cap) in wanted.items()})
    negative = {name: wanted[name][0] for name, (limit, _) in limits.items() if limit < 0}
    shapes = units.shapes(negative.values())
    return {
        name: Cap(mirrored, is_floor=True) if name in negative and shapes[negative[name]].zeros else Cap(limit)
        for name, (limit, mirrored) in limits.items()
    }


def _find_limits(units: UnitBlocks, wanted: Limits) -> dict[str, list[float]]:
    """Return each limit that is set, and its mirror image: for p99, the 99th and the 1st percentile."""
    numbers, percentiles = {}, {}
    for name, (value, setting) in wanted.items():
        if setting is not None and (percent := parse_percentile(setting)):
            percentiles[name] = value, Quantiles([percent / 100, 1 - percent / 100], interpolate=True)
        elif setting is not None:
            numbers[name] = [float(setting)] * 2
    return numbers | {name: limits for name, limits in units.quantiles(percentiles).items() if limits}


def _reaches(values: Floats, threshold: float) -> Floats:
    return np.where(np.isnan(values), np.nan, values >= threshold)


def _divide(numerator: Floats, denominator: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return numerator / np.where(denominator == 0, np.nan, denominator)


def _ratio_numerator(numerator: Floats, denominator: Floats, cap: Cap | None) -> Floats:
    """Return the numerator of the units that have both parts. A cap on a unit's own ratio lowers its numerator."""
    if cap:
        numerator = np.where(cap.binds(_divide(numerator, denominator)), cap.limit * denominator, numerator)
    return np.where(np.isnan(denominator), np.nan, numerator)
