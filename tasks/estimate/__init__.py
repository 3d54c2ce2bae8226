"""The estimation stage: computes effects and lifts, with confidence intervals, from the aggregated moments alone."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from liftsift.formatting import pluralize
from liftsift.results import BacktestPoint, Check, Sensitivity, TrendPoint, VarianceModel, WeightingInfo
from liftsift.results.breakdowns import DaySinceExposure, FunnelStep, Overall, Split
from liftsift.spec import Spec
from liftsift.stats.testing.sequential import Boundary
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.estimate import variance_weighting_summary
from liftsift.tasks.estimate.breakdowns import BreakdownFitter
from liftsift.tasks.estimate.diluted_effect import estimate_diluted_effect
from liftsift.tasks.estimate.effect_rows import EffectFitter, FittedEffect
from liftsift.tasks.estimate.group_boundaries import find_boundaries
from liftsift.tasks.estimate.headline_estimates import Boundaries, Headlines, MetricVariant
from liftsift.tasks.estimate.novelty_effect import check_novelty
from liftsift.tasks.estimate.pairwise import Pairs, compare_treatments
from liftsift.tasks.estimate.variance_reduction_summary import measure_variance_reduction
from liftsift.tasks.ingest import Dataset

__all__ = ["Boundaries", "EffectFitter", "Fit", "FittedEffect", "Headlines", "MetricVariant", "estimate_effects", "fit"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
    """Everything that the estimation stage computes, before any correction for multiple comparisons."""

    estimates: list[FittedEffect]
    headlines: Headlines
    pairs: Pairs
    boundaries: Boundaries
    trend: list[TrendPoint]
    sensitivity: list[Sensitivity]
    weighting: list[WeightingInfo]
    variance_models: list[VarianceModel]
    backtest: list[BacktestPoint]
    checks: list[Check]
    funnel_steps: list[FunnelStep]
    days_since_exposure: list[DaySinceExposure]
    splits: list[Split]
    overall: list[Overall]


def estimate_effects(
    spec: Spec, aggregates: Aggregates, boundaries: Boundaries, *, interim: bool
) -> dict[tuple[str, int], list[FittedEffect]]:
    """Estimate each metric's effect in each treatment arm with every estimator that applies, keyed by both."""
    estimates = {}
    for metric, moments in aggregates.metrics.items():
        for arm, variant in enumerate(aggregates.variants[1:], 1):
            fitter = EffectFitter(spec, aggregates, moments, interim, boundaries.get((metric, variant)))
            estimates[metric, arm] = fitter.estimate_all(metric, arm)
    return estimates


def fit(dataset: Dataset, aggregates: Aggregates) -> Fit:
    """Estimate the effects, their daily trend, their breakdowns, and how much each estimator reduces variance."""
    spec, interim = dataset.spec, dataset.timeline.look == "interim"
    daily_boundaries = {
        (metric, variant): find_boundaries(dataset, aggregates, metric, arm)
        for metric in (spec.metrics if spec.sequential == "group" else ())
        for arm, variant in enumerate(aggregates.variants[1:], 1)
    }
    boundaries = {key: by_day[max(by_day)] for key, by_day in daily_boundaries.items()}
    by_comparison = estimate_effects(spec, aggregates, boundaries, interim=interim)
    estimates = [estimate for group in by_comparison.values() for estimate in group]
    effects = [estimate.row for estimate in estimates]
    reductions = [row for group in by_comparison.values() for row in measure_variance_reduction(dataset, group)]
    breakdowns = BreakdownFitter(spec, aggregates, interim)
    layouts = {metric: moments.layout for metric, moments in aggregates.metrics.items()}
    headlines = Headlines.from_estimates(aggregates.cross_metric_covariance, layouts, estimates)
    log.info("Fitted %s", pluralize(len(effects), "estimate"))
    return Fit(
        estimates=estimates,
        headlines=headlines,
        pairs=compare_treatments(spec, aggregates, headlines, boundaries, interim=interim),
        boundaries=boundaries,
        trend=[
            point
            for key, headline in headlines.fitted.items()
            for point in _daily_trend(spec, aggregates, headline, daily_boundaries.get(key, {}), interim=interim)
        ],
        sensitivity=reductions,
        weighting=variance_weighting_summary.recommend_weighting(aggregates, effects, reductions),
        variance_models=variance_weighting_summary.variance_model_rows(aggregates),
        backtest=variance_weighting_summary.backtest_points(aggregates),
        checks=variance_weighting_summary.check_estimators(spec, aggregates, effects, reductions)
        + check_novelty(aggregates),
        funnel_steps=list(breakdowns.funnel_steps()),
        days_since_exposure=list(breakdowns.days_since_exposure()),
        splits=list(breakdowns.splits()),
        overall=[
            estimate_diluted_effect(spec, aggregates, headline)
            for headline in headlines.fitted.values()
            if spec.activation
        ],
    )


def _daily_trend(
    spec: Spec, aggregates: Aggregates, headline: FittedEffect, boundaries: Mapping[date, Boundary], *, interim: bool
) -> list[TrendPoint]:
    """Repeat a headline estimate on the data as it stood at the end of each day."""
    metric, points = headline.row.metric, []
    for day, moments_by_metric in aggregates.metrics_by_day.items():
        if metric in moments_by_metric:
            fitter = EffectFitter(spec, aggregates, moments_by_metric[metric], interim, boundaries.get(day))
            row = fitter.estimate(metric, headline.arm, headline.row.estimator).row
            points.append(TrendPoint(date=day, **row.model_dump()))
    return points
