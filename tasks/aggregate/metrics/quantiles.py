"""Computes each arm's quantile of a metric in one pass with bounded memory, and linearises it as a mean of scores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Block, Engine, in_threads, select, sql
from liftsift.engine.sql_builder import by_edges
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.merge_by_name import merged
from liftsift.stats.estimation.quantiles import Histogram, LinearisedQuantile
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases, phases_of
from liftsift.tasks.aggregate.metrics.event_blocks import numbers
from liftsift.tasks.aggregate.metrics.event_metrics import Points, columns_for, logs_of, measures, position, times_of
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.events.scan_event_log import in_blocks

# The phases' weights are rounded to so many parts. The estimators make up for the rest.
PARTS = 1024
# The most values, over all metrics, that are sorted only to be drawn.
MOST_DRAWN = 4_000_000


@dataclass(frozen=True)
class LinearisedQuantiles:
    """A metric's linearised quantile in each of the `arms`, and in all of them `pooled`.

    The pooled one does not depend on the arm, so it can score the pre-period.
    """

    arms: list[LinearisedQuantile]
    pooled: LinearisedQuantile
    histogram: Histogram

    def scored(self, values: Floats, arm: Ints) -> Floats:
        found = np.empty(len(values))
        for number, tangent in enumerate(self.arms):
            own = np.flatnonzero(arm == number)
            found[own] = tangent.scored(values.take(own))
        return found

    def as_sql(self, value: exp.Expr) -> exp.Expr:
        scores = [by_edges(value, each.edges, [sql("$x", x=score) for score in each.scores]) for each in self.arms]
        own = by_edges(sql("arm"), range(len(scores) - 1), scores)
        return sql("CASE WHEN $x IS NOT NULL THEN $score END", x=value, score=own)


@dataclass(frozen=True, eq=False)
class _Seen:
    """`units` counts those that have a value, by arm."""

    histogram: Histogram
    units: Ints

    @classmethod
    def of(cls, phases: Phases, values: Floats, cell: Ints, cell_of_units: Ints) -> _Seen:
        weights = np.round(PARTS * _weights(phases)).ravel()
        histogram = Histogram.of(values, cell % phases.arms, weights.take(cell), phases.arms)
        return cls(histogram, np.bincount(cell_of_units % phases.arms, minlength=phases.arms))

    def merge(self, other: _Seen) -> _Seen:
        return _Seen(self.histogram.merge(other.histogram), self.units + other.units)

    def tangents(self, share: float) -> LinearisedQuantiles:
        counts = self.histogram.counts
        pooled = LinearisedQuantile.of(self.histogram, counts.sum(axis=0), share, int(self.units.sum()))
        arms = zip(counts, self.units.tolist(), strict=True)
        return LinearisedQuantiles(
            [LinearisedQuantile.of(self.histogram, own, share, n, pooled.quantile) for own, n in arms],
            pooled,
            self.histogram,
        )


def of_events(engine: Engine, dataset: Dataset, cohort: str) -> dict[str, LinearisedQuantiles]:
    """For the metrics that are quantiles of events, over the units that count for each."""
    spec, now, phases = dataset.spec, Points.of(dataset.timeline), phases_of(dataset.cohort.entries)
    chosen = measures(dataset, (name for name, each in spec.metrics.items() if each.aggregate == "quantile"))

    def work(block: Block) -> dict[str, _Seen]:
        logs, cell, found = logs_of(block, chosen.values()), numbers(block.units, "cell"), {}
        for name, each in chosen.items():
            events = each.counted(logs[each.index])
            events = events.where(each.entry(block.units, events, now).take(events["row"]) == 0)
            holders = np.bincount(events["row"], minlength=len(cell)) > 0
            found[name] = _Seen.of(phases, events[str(each.column)], cell.take(events["row"]), cell[holders])
        return found

    if not chosen:
        return {}
    units = select({"cell": phases.cell}, keep=", ".join(["seat", *times_of(dataset)]))
    units = in_blocks(units.from_(cohort), dataset.block_size)
    seen = engine.fold_blocks(units, columns_for(after=chosen.values()), work, merged, dict[str, _Seen]())
    return {name: each.tangents(spec.metrics[name].quantile or 0) for name, each in seen.items()}


def of_units(engine: Engine, dataset: Dataset, outcomes: exp.Select) -> dict[str, LinearisedQuantiles]:
    """For the metrics that are quantiles of the units' values."""
    metrics = dataset.spec.metrics
    chosen = {
        name: f"raw{position(dataset, name)}" for name, m in metrics.items() if m.quantile and not m.has_denominator
    }
    seen = _of_columns(engine, dataset, outcomes, chosen)
    return {name: each.tangents(metrics[name].quantile or 0) for name, each in seen.items()}


def histograms(engine: Engine, dataset: Dataset, names: list[str]) -> dict[str, Histogram]:
    """Of the units' values, for as many of these metrics as is quick. They are only drawn."""
    chosen = names[: MOST_DRAWN // max(sum(dataset.cohort.units), 1)]
    columns = {name: f"y{position(dataset, name)}" for name in chosen}
    seen = _of_columns(engine, dataset, exp.select("*").from_("final"), columns)
    return {name: each.histogram for name, each in seen.items()}


def _of_columns(engine: Engine, dataset: Dataset, outcomes: exp.Select, chosen: dict[str, str]) -> dict[str, _Seen]:
    phases = phases_of(dataset.cohort.entries)

    def of_batch(batch: pa.RecordBatch) -> dict[str, _Seen]:
        cell, found = batch.column("cell").to_numpy(), {}
        for name, column in chosen.items():
            values = batch.column(column).to_numpy(zero_copy_only=False).astype(float)
            found[name] = _Seen.of(phases, values[known := ~np.isnan(values)], cell[known], cell[known])
        return found

    def work(batches: Iterator[pa.RecordBatch]) -> dict[str, _Seen]:
        return reduce(merged, in_threads(of_batch, batches), {})

    if not chosen:
        return {}
    query = select({"cell": phases.cell}, keep=", ".join(chosen.values())).from_(outcomes.subquery("outcomes"))
    return engine.fold(query, work, merged)


def _weights(phases: Phases) -> Floats:
    """By phase and arm: a variant's in its own comparison, and control's on average over all."""
    if len(phases) == 1:
        return np.ones((1, phases.arms))
    found = np.sum([phases.weights(arm) for arm in range(1, phases.arms)], axis=0)
    found[:, 0] /= phases.arms - 1
    return np.asarray(found)
