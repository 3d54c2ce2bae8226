"""Stage 3: aggregates events to one value per unit, and units to mergeable moments (counts, means and covariances)."""

import logging
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import chain
from typing import Literal

from liftsift.engine import Engine
from liftsift.formatting import pluralize
from liftsift.spec import Spec
from liftsift.stats.estimation.quantiles import Histogram
from liftsift.tasks.aggregate.adjustment.covariates import (
    Covariate,
    column_covariates,
    complete_covariates,
    find_clips,
    pre_period_covariates,
)
from liftsift.tasks.aggregate.adjustment.estimator_inputs import EstimatorInputs
from liftsift.tasks.aggregate.adjustment.poststratification import find_poststrata
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.aggregate.adjustment.residual_skewness import find_skewness
from liftsift.tasks.aggregate.events.event_metrics import EventMetric, Looks, define_event_metrics, define_step
from liftsift.tasks.aggregate.events.split_by_levels import Levels
from liftsift.tasks.aggregate.events.unit_totals import IS_ACTIVATED, add_activation, add_totals
from liftsift.tasks.aggregate.metric_summaries import MetricSummary, count_missing_units, summarise_metrics
from liftsift.tasks.aggregate.moments import from_totals
from liftsift.tasks.aggregate.moments.arm_moments import ArmMoments
from liftsift.tasks.aggregate.moments.bootstrap import resample
from liftsift.tasks.aggregate.moments.breakdowns import BreakdownPart, compute_breakdowns
from liftsift.tasks.aggregate.moments.by_days_since_exposure import (
    EarlyAndLatePeriods,
    request_by_days_since_exposure,
    request_onsets,
)
from liftsift.tasks.aggregate.moments.column_layout import Layout, MetricColumns
from liftsift.tasks.aggregate.moments.cross_metric_covariance import CrossMetricCovariance, from_buckets, from_control
from liftsift.tasks.aggregate.moments.daily_trend import choose_trend_days, has_trend, request_trend
from liftsift.tasks.aggregate.moments.first_pass import FirstPass, take_first_pass
from liftsift.tasks.aggregate.outcomes import Outcomes, define_outcomes
from liftsift.tasks.aggregate.quantiles import distributions_of_events, request_distributions
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, is_known
from liftsift.tasks.aggregate.units import UnitBlocks
from liftsift.tasks.aggregate.variance_weighting import plan_weighting
from liftsift.tasks.aggregate.variance_weighting.pre_period_sample import request_samples
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.totals.read_totals import Totals

__all__ = [
    "Aggregates",
    "ArmMoments",
    "EstimatorInputs",
    "Layout",
    "MetricColumns",
    "MetricSummary",
    "Trend",
    "UnitBlocks",
    "aggregate",
]

log = logging.getLogger(__name__)

Trend = Literal["none", "headline", "all"]
# The most values, over all metrics, that are sorted only to draw their histograms.
MAX_DRAWN_VALUES = 4_000_000


@dataclass(frozen=True)
class Aggregates:
    """Everything that the later stages need to know about the metrics.

    `metrics` has the moments for all of a metric's estimators. `metrics_by_day` has each metric with a trend as it
    stood at the end of each day. `skewness` is the worst that a metric's tests must allow for, and `missing_units`
    counts its units with no value, by arm.
    """

    variants: list[str]
    outcomes: Outcomes
    estimator_inputs: dict[str, EstimatorInputs]
    summaries: dict[str, MetricSummary]
    skewness: dict[str, float]
    cross_metric_covariance: CrossMetricCovariance
    metrics: dict[str, ArmMoments]
    metrics_by_day: dict[date, dict[str, ArmMoments]]
    missing_units: dict[str, list[int]]
    unit_blocks: UnitBlocks | None = None
    breakdown_parts: list[BreakdownPart] = field(default_factory=list)
    by_days_since_exposure: list[BreakdownPart] = field(default_factory=list)
    early_and_late: list[EarlyAndLatePeriods] = field(default_factory=list)
    resamples: dict[str, list[ArmMoments]] = field(default_factory=dict)
    histograms: dict[str, Histogram] = field(default_factory=dict)

    @property
    def units(self) -> UnitBlocks:
        """The units with their values, for analyses that need another pass. A table of totals has none."""
        assert self.unit_blocks
        return self.unit_blocks

    def with_variants(self, variants: list[str]) -> "Aggregates":
        return replace(self, variants=variants)

    def with_control(self, arm: int, metric: str) -> "Aggregates":
        """Return a copy in which an arm and control have changed places. It serves only this metric's estimators."""
        order = list(range(len(self.variants)))
        order[0], order[arm] = arm, 0
        quantiles = {
            name: replace(found, arms=[found.arms[index] for index in order])
            for name, found in self.outcomes.quantiles.items()
        }
        return replace(
            self,
            variants=[self.variants[index] for index in order],
            outcomes=replace(self.outcomes, quantiles=quantiles),
            metrics={metric: self.metrics[metric].with_arms(order)},
            resamples={metric: [moments.with_arms(order) for moments in self.resamples.get(metric, ())]},
        )


def aggregate(engine: Engine, dataset: Dataset, *, trend: Trend = "headline") -> Aggregates:
    """Compute the moments of every metric. Each step is at most a few passes over the blocks, for all metrics at once.

    `trend` says which estimators to follow by day. A readout follows the headlines, and also gets the breakdowns.
    """
    if isinstance(dataset, Totals):
        return _aggregate_totals(dataset, trend)
    for table in dataset.logs.values():
        log.info("Aggregating %s from %s", pluralize(table.rows, "event"), table.label)
    spec, timeline, event_metrics = dataset.spec, dataset.timeline, define_event_metrics(dataset)
    levels = {name: Levels.of(engine, dataset, m) for name, m in spec.metrics.items() if m.by}
    units, outcomes = aggregate_events(dataset, event_metrics, levels)
    log.info("Summarising %s", pluralize(units.count, "unit"))
    onsets = request_onsets(units, event_metrics if trend == "headline" else {})
    first_pass, inputs = _plan_estimators(engine, dataset, units, outcomes, event_metrics)
    summaries = summarise_metrics(units, outcomes, first_pass.shapes)

    # What is requested here shares the pass that computes the moments.
    trends = {
        name: Layout().add_metric(own, weighted=trend == "all" or spec.estimator(name) == "weighted")
        for name, own in inputs.items()
        if trend != "none" and has_trend(spec, name)
    }
    days, detailed = choose_trend_days(dataset) if trends else [], trend == "headline"
    earlier_days = request_trend(units, timeline, days[:-1], outcomes, event_metrics, trends)
    by_age = request_by_days_since_exposure(units, dataset, onsets(), outcomes, event_metrics if detailed else {})
    distributions = request_distributions(units, _choose_drawn(units, outcomes, summaries) if detailed else {})
    metrics, cross_metric_covariance = _compute_moments(spec, first_pass, inputs)
    skewness, metrics = find_skewness(units, spec, list(dataset.allocation.values()), metrics, summaries)
    today = {timeline.date(last_day): {name: metrics[name] for name in trends} for last_day in days[-1:]}
    aggregates = Aggregates(
        variants=dataset.cohort.variants,
        outcomes=outcomes,
        estimator_inputs=inputs,
        summaries=summaries,
        skewness=skewness,
        cross_metric_covariance=cross_metric_covariance,
        metrics=metrics,
        metrics_by_day=earlier_days() | today,
        missing_units=count_missing_units(units, spec, dataset.unit_table, first_pass.shapes),
        unit_blocks=units,
    )
    if not detailed:
        return aggregates
    by_days_since_exposure, early_and_late = by_age()
    return replace(
        aggregates,
        breakdown_parts=compute_breakdowns(units, outcomes, inputs, levels),
        by_days_since_exposure=by_days_since_exposure,
        early_and_late=early_and_late,
        resamples={name: resample(units, spec, own) for name, own in inputs.items() if own.metric.bootstrap},
        histograms={name: found.histogram for name, found in distributions().items()}
        | {name: found.histogram for name, found in outcomes.quantiles.items()},
    )


def aggregate_events(
    dataset: Dataset, metrics: dict[str, EventMetric], levels: dict[str, Levels]
) -> tuple[UnitBlocks, Outcomes]:
    """Return the units with their totals of events, and the definition of each metric's value."""
    assert dataset.blocks
    spec, cohort, now = dataset.spec, dataset.cohort, Looks.of(dataset.timeline)
    blocks = (
        add_activation(dataset.blocks, define_step(dataset, spec.activation)) if spec.activation else dataset.blocks
    )
    units = UnitBlocks(blocks, sum(cohort.arm_sizes), phases_of(cohort.entries), clustered=cohort.clusters is not None)
    distributions = distributions_of_events(
        units, now, {name: m for name, m in metrics.items() if m.aggregate.is_quantile}
    )
    quantiles = {name: found.linearise(spec.metrics[name].quantile or 0) for name, found in distributions.items()}
    units = replace(units, blocks=add_totals(blocks, spec, now, metrics, quantiles, levels))
    return units, define_outcomes(units, spec, dataset.unit_table, quantiles)


def _plan_estimators(
    engine: Engine, dataset: Dataset, units: UnitBlocks, outcomes: Outcomes, event_metrics: dict[str, EventMetric]
) -> tuple[FirstPass, dict[str, EstimatorInputs]]:
    """Find each metric's units, covariates, strata and weights."""
    spec, table = dataset.spec, dataset.unit_table
    by_column, by_metric = column_covariates(engine, spec, table, dataset.cohort), pre_period_covariates(units, spec)
    covariates = list(chain(*by_column.values(), *by_metric.values()))
    first_pass = take_first_pass(units, [*map(outcomes.value, spec.metrics), *(one.value for one in covariates)])

    def find_members(name: str) -> UnitValue | None:
        """Return which units have a value, or None if all do, on every day of the trend as well as now."""
        parts, outcome = [spec.metrics[part] for part in spec.parts(name)], outcomes.value(name)
        enter_later = spec.activation or any(part.events and (part.window or part.drops_missing) for part in parts)
        return apply(is_known, outcome) if enter_later or first_pass.shapes[outcome].count < units.count else None

    members = {name: find_members(name) for name in spec.metrics}
    arm_proportion = 1 if spec.units.variant else min(dataset.allocation.values())
    samples = request_samples(units, spec, event_metrics, members, arm_proportion)
    shapes = {covariate.value: first_pass.shapes[covariate.value] for covariate in covariates}
    clips = find_clips(units, shapes, first_pass.samples) if spec.safeguards.extreme_covariates else {}
    completed = complete_covariates(units, covariates, shapes, clips)

    def complete(originals: list[Covariate]) -> list[Covariate]:
        return [covariate for original in originals for covariate in completed[original]]

    by_metric = {name: complete(originals) for name, originals in by_metric.items()}
    poststrata = find_poststrata(units, outcomes, table, arm_proportion)
    weighting = plan_weighting(units, spec, table, samples(), members, by_metric, arm_proportion)
    inputs = {}
    for name, metric in spec.metrics.items():
        history = [covariate for part in spec.parts(name) for covariate in by_metric.get(part, ())]
        columns = [covariate for column in spec.covariates(name) for covariate in complete(by_column[column])]
        inputs[name] = EstimatorInputs(
            name=name,
            metric=metric,
            outcome=outcomes.value(name),
            denominator=outcomes.denominator(name),
            members=members[name],
            covariates=[*history, *columns] if spec.can_adjust(name) else None,
            covariates_in_strata=[*(replace(covariate, clip=None) for covariate in history), *columns],
            poststrata=poststrata.get(name),
            weighting=weighting.get(name),
            activated=IS_ACTIVATED if spec.activation else None,
            without_activation=outcomes.without_activation(name)
            if spec.activation and spec.has_diluted_effect(name)
            else None,
        )
    return first_pass, inputs


def _compute_moments(
    spec: Spec, first_pass: FirstPass, inputs: dict[str, EstimatorInputs]
) -> tuple[dict[str, ArmMoments], CrossMetricCovariance]:
    """Return each metric's moments, and the covariances between metrics.

    Metrics share one layout, except those that are weighted only for comparison, whose many strata are kept apart. If
    the correlation is only to be estimated, each metric has a narrow layout of its own.
    """
    is_exact, joint, separate = spec.fdr.correlation == "exact", Layout(), {}
    for name, own in inputs.items():
        is_headline = spec.estimator(name) == "weighted"
        joint.add_metric(own, weighted=is_headline)
        if not is_exact or (own.weighting and not own.weighting.skip_reason and not is_headline):
            separate[name] = Layout().add_metric(own, weighted=True).add_balance_columns(own)
        else:
            joint.add_balance_columns(own)
    moments = first_pass.moments_of([*separate.values(), joint] if is_exact else [*separate.values()])
    metrics = dict.fromkeys(inputs, moments[-1]) | dict(zip(separate, moments, strict=False))
    if is_exact:
        return metrics, CrossMetricCovariance.exact(moments[-1])
    units = first_pass.units
    return metrics, from_control(units, joint) if spec.fdr.correlation == "control" else from_buckets(
        units, joint, spec.seed
    )


def _choose_drawn(units: UnitBlocks, outcomes: Outcomes, summaries: dict[str, MetricSummary]) -> dict[str, UnitValue]:
    """Return the means whose histograms are drawn: as many as is quick, primary metrics first."""
    metrics = outcomes.spec.metrics
    amounts = [name for name, metric in metrics.items() if metric.is_a_mean and not summaries[name].is_proportion]
    drawn = sorted(amounts, key=lambda name: metrics[name].role != "primary")[: MAX_DRAWN_VALUES // units.count]
    return {name: outcomes.value(name) for name in drawn}


def _aggregate_totals(totals: Totals, trend: Trend) -> Aggregates:
    metrics = {name: from_totals.MetricTotals.of(totals, name) for name in totals.spec.metrics}
    now = {name: metric.moments() for name, metric in metrics.items()}
    summaries = {name: metric.summary(now[name]) for name, metric in metrics.items()}
    return Aggregates(
        variants=totals.cohort.variants,
        outcomes=Outcomes(totals.spec),
        estimator_inputs={name: metric.inputs for name, metric in metrics.items()},
        summaries=summaries,
        skewness={name: abs(summary.skewness or 0) for name, summary in summaries.items()},
        cross_metric_covariance=from_totals.covariance_within_metrics(totals, metrics, now),
        metrics=now,
        metrics_by_day=from_totals.moments_by_day(totals, metrics, now)
        if trend != "none" and totals.spec.units.time
        else {},
        missing_units=totals.missing_units,
    )
