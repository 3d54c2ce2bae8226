"""Stage 3: aggregates events to one value per unit, and units to mergeable moments (counts, means and covariances)."""

import logging
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Literal

from sqlglot import exp

from liftsift.engine import Engine
from liftsift.formatting import pluralize
from liftsift.stats.estimation.quantiles import Histogram
from liftsift.tasks.aggregate.adjustment.estimator_inputs import EstimatorInputs, collect_estimator_inputs
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.aggregate.adjustment.residual_skewness import skewness
from liftsift.tasks.aggregate.metric_summaries import Summary, gaps_by_arm, summarise
from liftsift.tasks.aggregate.metrics import quantiles
from liftsift.tasks.aggregate.metrics.activation import with_onsets
from liftsift.tasks.aggregate.metrics.breakdowns import BreakdownPart, parts_of
from liftsift.tasks.aggregate.metrics.split_by_levels import Levels
from liftsift.tasks.aggregate.metrics.unit_tables import build_baseline
from liftsift.tasks.aggregate.metrics.unit_values_sql import Outcomes, with_limits
from liftsift.tasks.aggregate.moments.bootstrap import resamples
from liftsift.tasks.aggregate.moments.by_days_since_exposure import EarlyAndLatePeriods, by_age
from liftsift.tasks.aggregate.moments.column_layout import Layout, MetricColumns
from liftsift.tasks.aggregate.moments.cross_metric_covariance import CrossMetricCovariance, from_buckets, from_control
from liftsift.tasks.aggregate.moments.daily_trend import by_day, has_trend
from liftsift.tasks.aggregate.moments.from_arrow_columns import Census, take_census
from liftsift.tasks.aggregate.moments.from_totals import Totalled, each_day, within_metrics
from liftsift.tasks.aggregate.moments.from_unit_batches import ArmMoments, stream_moments
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.totals.read_totals import Totals

__all__ = ["Aggregates", "ArmMoments", "EstimatorInputs", "Layout", "MetricColumns", "Summary", "Trend", "aggregate"]

log = logging.getLogger(__name__)

Trend = Literal["none", "headline", "all"]


@dataclass(frozen=True)
class Aggregates:
    """Everything that the later stages need to know about the metrics, with no unit-level rows.

    `metrics` has the moments for all of a metric's estimators, and `cross_products` what covariances between metrics
    need. `metrics_by_day` has each metric with a trend as it stood at the end of each day. `skewness` is the worst that
    a metric's tests must allow for, and `missing_units` counts its units with no value, by arm.
    """

    variants: list[str]
    outcomes: Outcomes
    estimator_inputs: dict[str, EstimatorInputs]
    summaries: dict[str, Summary]
    skewness: dict[str, float]
    cross_products: CrossMetricCovariance
    metrics: dict[str, ArmMoments]
    metrics_by_day: dict[date, dict[str, ArmMoments]]
    missing_units: dict[str, list[int]]
    breakdown_parts: list[BreakdownPart] = field(default_factory=list)
    by_days_since_exposure: list[BreakdownPart] = field(default_factory=list)
    early_and_late: list[EarlyAndLatePeriods] = field(default_factory=list)
    resamples: dict[str, list[ArmMoments]] = field(default_factory=dict)
    histograms: dict[str, Histogram] = field(default_factory=dict)

    def with_variants(self, variants: list[str]) -> "Aggregates":
        return replace(self, variants=variants)


def aggregate(engine: Engine, dataset: Dataset, *, trend: Trend = "headline") -> Aggregates:
    """`trend` says which estimators to follow by day. Only a readout follows the headlines, and has the parts too.

    The view `final`, of units, stays in the engine.
    """
    if isinstance(dataset, Totals):
        return _of_totals(dataset, trend)
    for table in dataset.logs.values():
        log.info("Aggregating %s from %s", pluralize(table.rows, "event"), table.label)
    spec, cohort = dataset.spec, with_onsets(engine, dataset)
    tangents = quantiles.of_events(engine, dataset, cohort)
    levels = {name: Levels.of(engine, dataset, name) for name, metric in spec.metrics.items() if metric.by}
    build_baseline(engine, dataset, cohort, tangents, levels)
    log.info("Summarising %s", pluralize(sum(dataset.cohort.units), "unit"))
    census, outcomes = take_census(engine, dataset), with_limits(engine, Outcomes(dataset))
    outcomes = replace(outcomes, tangents=tangents | quantiles.of_units(engine, dataset, outcomes.query()))
    engine.view("final", outcomes.query())
    summaries = summarise(engine, outcomes, census)
    planned = collect_estimator_inputs(engine, dataset, census, summaries)
    metrics, cross = _moments(engine, dataset, census, planned)
    skewed = skewness(engine, dataset, metrics, summaries)
    trending = {
        name: Layout().add(inputs, weighted=trend == "all" or spec.estimator(name) == "weighted")
        for name, inputs in planned.items()
        if trend != "none" and has_trend(spec, name)
    }
    days = by_day(engine, outcomes, trending, metrics) if trending else {}
    gaps = gaps_by_arm(engine, dataset, census)
    found = Aggregates(dataset.cohort.variants, outcomes, planned, summaries, skewed, cross, metrics, days, gaps)
    if trend != "headline":
        return found
    ages, stretches = by_age(engine, outcomes)
    drawn = {name: resamples(engine, dataset, each) for name, each in planned.items() if each.metric.bootstrap}
    parts = parts_of(engine, dataset, planned, levels)
    amounts = [name for name, each in spec.metrics.items() if each.is_a_mean and not summaries[name].is_proportion]
    histograms = quantiles.histograms(engine, dataset, sorted(amounts, key=lambda n: spec.metrics[n].role != "primary"))
    histograms |= {name: each.histogram for name, each in outcomes.tangents.items()}
    return replace(
        found,
        breakdown_parts=parts,
        by_days_since_exposure=ages,
        early_and_late=stretches,
        resamples=drawn,
        histograms=histograms,
    )


def _of_totals(totals: Totals, trend: Trend) -> Aggregates:
    metrics = {name: Totalled.of(totals, name) for name in totals.spec.metrics}
    now = {name: each.summarised() for name, each in metrics.items()}
    summaries = {name: each.summary(now[name]) for name, each in metrics.items()}
    return Aggregates(
        variants=totals.cohort.variants,
        outcomes=Outcomes(totals),
        estimator_inputs={name: each.inputs for name, each in metrics.items()},
        summaries=summaries,
        skewness={name: abs(each.skewness or 0) for name, each in summaries.items()},
        cross_products=within_metrics(totals, metrics, now),
        metrics=now,
        metrics_by_day=each_day(totals, metrics, now) if trend != "none" and totals.spec.units.time else {},
        missing_units=totals.missing_units,
    )


def _moments(
    engine: Engine, dataset: Dataset, census: Census, planned: dict[str, EstimatorInputs]
) -> tuple[dict[str, ArmMoments], CrossMetricCovariance]:
    """Metrics share one layout, except those weighted only for comparison, whose many strata are kept apart.

    Where the spec takes a shortcut to the correlation, each metric has a narrow layout of its own.
    """
    spec, together, apart = dataset.spec, Layout(), {}
    shortcut = {"control": from_control, "buckets": from_buckets}.get(spec.fdr.correlation)
    for name, inputs in planned.items():
        headline = spec.estimator(name) == "weighted"
        together.add(inputs, weighted=headline)
        if shortcut or (inputs.weighting and not inputs.weighting.fallback and not headline):
            apart[name] = Layout().add(inputs, weighted=True).add_balance(inputs)
        else:
            together.add_balance(inputs)
    layouts = [*apart.values(), *([] if shortcut else [together])]
    is_known = all(
        list(each.populations) == [exp.true()] and each.values.keys() <= census.whole.keys() for each in layouts
    )
    if is_known and len(phases_of(dataset.cohort.entries)) == 1:
        summarised = [ArmMoments(each, census.moments(each.values)) for each in layouts]
    else:
        summarised = stream_moments(engine, dataset, layouts, "final")
    metrics = dict.fromkeys(planned, summarised[-1]) | dict(zip(apart, summarised, strict=False))
    return metrics, shortcut(engine, dataset, together) if shortcut else CrossMetricCovariance.exact(summarised[-1])
