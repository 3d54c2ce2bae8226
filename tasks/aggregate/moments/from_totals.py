"""Converts a table of totals to the moments that its units' own rows would give."""

from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise

import numpy as np

from liftsift.stats.array_types import Ints
from liftsift.stats.estimation.accumulators.additive_totals import Sums
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.tasks.aggregate.adjustment.estimator_inputs import EstimatorInputs
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases, phases_of
from liftsift.tasks.aggregate.metric_summaries import MetricSummary
from liftsift.tasks.aggregate.moments.arm_moments import ArmMoments
from liftsift.tasks.aggregate.moments.column_layout import Layout
from liftsift.tasks.aggregate.moments.cross_metric_covariance import CrossMetricCovariance
from liftsift.tasks.aggregate.moments.daily_trend import choose_trend_days
from liftsift.tasks.aggregate.unit_values import apply, block_column, is_known
from liftsift.tasks.ingest.totals.read_totals import Totals


@dataclass(frozen=True)
class MetricTotals:
    """One metric's totals. Its layout has its column and, if only some units have a value, one that marks those."""

    totals: Totals
    inputs: EstimatorInputs
    layout: Layout
    phases: Phases

    @classmethod
    def of(cls, totals: Totals, name: str) -> "MetricTotals":
        outcome, phases = block_column(name), phases_of(totals.cohort.entries)
        own, everyone = (_by_entry(totals, units) for units in (totals.sums[name].units, totals.entered))
        without_value = np.add.reduceat(everyone - own, phases.starts)
        if (without_value < 0).any():
            # These are other units, such as visitors where the rest counts clickers, and have their own mix of phases.
            phases = replace(phases, entries=replace(phases.entries, counts=np.maximum(own, 0)))
        members = apply(is_known, outcome) if without_value.any() and without_value.min() >= 0 else None
        inputs = EstimatorInputs(name, totals.spec.metrics[name], outcome, members=members)
        return cls(totals, inputs, Layout().add_metric(inputs, weighted=False).add_balance_columns(inputs), phases)

    @property
    def sums(self) -> Sums:
        return self.totals.sums[self.inputs.name]

    def moments(self, day: int | None = None) -> ArmMoments:
        """Return the moments at the end of a day, or by default now."""
        times, entries = self.totals.times, self.phases.entries
        stop = len(times) if day is None else np.searchsorted(times, self.totals.timeline.midnight(day + 1))
        edges = np.minimum(np.r_[0, np.searchsorted(times, entries.first[self.phases.starts[1:]]), stop], stop)
        cells = [cell for start, end in pairwise(edges) for cell in self._arms(slice(start, end))]
        return ArmMoments(self.layout, cells, self.phases if day is None else self.phases.through(day))

    def summary(self, now: ArmMoments) -> MetricSummary:
        units, mean, squares = now.pooled.count(0), float(now.pooled.mean[0]), float(now.pooled.products[0, 0])
        skewness = self.sums.skewness(mean, squares / units) if units else None
        if not (units and self.sums.is_proportion):
            return MetricSummary(units, 0, 0, None, None, skewness, None, None)
        ones = round(units * mean)
        return MetricSummary(units, units - ones, ones, float(ones == units), float(ones > 0), skewness, None, None)

    def _arms(self, times: slice) -> list[Moments]:
        population, kept = self.layout.population, slice(len(self.layout.columns))

        def group(units: float, mean: float, squares: float, *, has_value: bool) -> Moments:
            present, means = np.array([has_value, True])[kept], np.array([mean, has_value])[kept]
            return Moments.of_totals(population, present, units, means, np.array([squares, 0.0])[kept])

        units, means, squares = self.sums.over(times)
        everyone = self.totals.entered[times].sum(axis=0) if self.layout.presence else units
        lacking = np.maximum(everyone - units, 0)
        return [
            group(*own, has_value=True).merge(group(rest, 0.0, 0.0, has_value=False))
            for *own, rest in zip(units, means, squares, lacking, strict=True)
        ]


def _by_entry(totals: Totals, units: Ints) -> Ints:
    """Add up counts by time and arm, for each row of the cohort's entries."""
    return np.add.reduceat(units, [0, *np.searchsorted(totals.times, totals.cohort.entries.first[1:])])


def moments_by_day(
    totals: Totals, metrics: dict[str, MetricTotals], now: dict[str, ArmMoments]
) -> dict[date, dict[str, ArmMoments]]:
    days = choose_trend_days(totals)
    found = [{name: metric.moments(day) for name, metric in metrics.items()} for day in days[:-1]]
    return dict(zip(map(totals.timeline.date, days), [*found, now], strict=False))


def covariance_within_metrics(
    totals: Totals, metrics: dict[str, MetricTotals], now: dict[str, ArmMoments]
) -> CrossMetricCovariance:
    """Return each metric's own products. Totals hold none of two metrics, so those are zero and must not be used."""
    together = Layout()
    for metric in metrics.values():
        together.add_metric(metric.inputs, weighted=False)
    squares = np.array([[cell.products[0, 0] for cell in moments.cells] for moments in now.values()])
    return CrossMetricCovariance(together, list(map(np.diag, squares.T)), phases_of(totals.cohort.entries))
