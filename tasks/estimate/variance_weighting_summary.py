"""Reports on variance weighting: how each metric was weighted, whether that is recommended, and any warnings."""

from collections.abc import Iterator
from dataclasses import asdict
from statistics import fmean

from liftsift.formatting import format_p_statement, format_percent, pluralize, quote
from liftsift.results import (
    BacktestPoint,
    Check,
    Effect,
    Sensitivity,
    VarianceModel,
    WeightingInfo,
    build_warning_check,
)
from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates, EstimatorInputs, MetricSummary
from liftsift.tasks.estimate.effect_rows import DISAGREEMENT_WARNING_ALPHA

# Weighting assumes that all units share one effect. It must reduce variance by this much to be worth that risk.
MIN_VARIANCE_REDUCTION = 0.1
MAX_BACKTEST_PERCENT_BIAS = 5


def recommend_weighting(
    aggregates: Aggregates, effects: list[Effect], reductions: list[Sensitivity]
) -> list[WeightingInfo]:
    """Return a row for each metric that could be weighted, which says whether weighting is recommended and why."""
    rows = []
    for name, inputs in aggregates.estimator_inputs.items():
        plan = inputs.weighting
        if not plan:
            continue
        failures = [row.reason for row in effects if (row.metric, row.estimator, row.se) == (name, "weighted", None)]
        if plan.skip_reason or failures:
            recommended, why = False, str(plan.skip_reason or failures[0])
        else:
            metric_reductions = [row for row in reductions if row.metric == name]
            recommended, why = _judge_weighting(inputs, aggregates.summaries[name], metric_reductions)
        rows.append(
            WeightingInfo(
                metric=name,
                model=plan.model,
                weights=inputs.metric.weights,
                scale=inputs.metric.scale,
                quantiles=plan.quantiles,
                strata=plan.strata or None,
                cv=plan.cv,
                backtest_days=plan.backtest.days if plan.backtest else None,
                recommended=recommended,
                why=" ".join([why, *plan.notes]),
            )
        )
    return rows


def _judge_weighting(
    inputs: EstimatorInputs, summary: MetricSummary, reductions: list[Sensitivity]
) -> tuple[bool, str]:
    """Return whether to recommend weighting a metric, and the reason.

    Only the variances and the estimates' agreement count, never which estimate is larger or more significant.
    """
    remaining_variance = {
        estimator: fmean(1 - row.variance_removed for row in reductions if row.estimator == estimator)
        for estimator in {row.estimator for row in reductions}
    }
    if "weighted" not in remaining_variance:
        return False, "The unadjusted estimate has no standard error to compare weighting with."
    baseline = "adjusted" if "adjusted" in remaining_variance else "plain"
    baseline_label = "CUPED" if baseline == "adjusted" else "the unadjusted estimate"
    reduction = 1 - remaining_variance["weighted"] / remaining_variance[baseline]
    if reduction < MIN_VARIANCE_REDUCTION:
        return False, f"Weighting gains too little over {baseline_label}."

    finding = f"Weighting reduces variance by {format_percent(reduction)} compared with {baseline_label}"
    if any(_disagrees(row) for row in reductions):
        return False, f"{finding}, but it changes the answer: light and heavy users respond differently."
    if summary.is_proportion:
        return False, f"{finding}, but it gives most weight to the units whose rate has the least room to rise."
    backtest = inputs.weighting.backtest if inputs.weighting else None
    is_unbiased_in_backtest = False
    if backtest:
        chosen = backtest.gains[backtest.choice]
        if 1 - chosen.variance_removed > (1 - MIN_VARIANCE_REDUCTION) * (1 - backtest.unweighted.variance_removed):
            return False, f"{finding}, but the backtest does not confirm that."
        is_unbiased_in_backtest = abs(chosen.percent_bias) < MAX_BACKTEST_PERCENT_BIAS
    if inputs.metric.scale == "absolute" and not is_unbiased_in_backtest:
        return False, f"{finding}, but on the absolute scale it is unbiased only if every unit has the same effect."
    return True, f"{finding}, and the backtest agrees." if backtest else f"{finding}."


def _disagrees(row: Sensitivity) -> bool:
    return row.disagreement_p is not None and row.disagreement_p < DISAGREEMENT_WARNING_ALPHA


def variance_model_rows(aggregates: Aggregates) -> list[VarianceModel]:
    """Return how accurately each variance model predicted units' variances in each metric's backtest."""
    return [
        VarianceModel(metric=name, model=model, **asdict(accuracy))
        for name, inputs in aggregates.estimator_inputs.items()
        if inputs.weighting and inputs.weighting.backtest
        for model, accuracy in inputs.weighting.backtest.accuracies.items()
    ]


def backtest_points(aggregates: Aggregates) -> list[BacktestPoint]:
    """Return each backtest's variance reduction and bias: unweighted, then by variance model and number of strata."""
    points = []
    for name, inputs in aggregates.estimator_inputs.items():
        backtest = inputs.weighting.backtest if inputs.weighting else None
        if not backtest:
            continue
        for (model, quantiles), gain in [((None, None), backtest.unweighted), *backtest.gains.items()]:
            chosen = (model, quantiles) == backtest.choice
            points.append(BacktestPoint(metric=name, model=model, quantiles=quantiles, chosen=chosen, **asdict(gain)))
    return points


def check_estimators(
    spec: Spec, aggregates: Aggregates, effects: list[Effect], reductions: list[Sensitivity]
) -> list[Check]:
    """Run the `weighting` and `stratification` checks, on the metrics that ask for those estimators."""
    checks = []
    if weighted := [aggregates.estimator_inputs[name] for name in spec.metrics if spec.estimator(name) == "weighted"]:
        warnings = [text for inputs in weighted for text in _weighting_warnings(spec, inputs, effects, reductions)]
        checks.append(
            build_warning_check("weighting", warnings, "Weighted and unweighted estimates agree within chance.")
        )
    if stratified := {
        name: inputs.poststrata for name, inputs in aggregates.estimator_inputs.items() if inputs.poststrata
    }:
        warnings = [
            f"For metric {quote(name)}, {pluralize(strata.pooled, 'combination')} of the `stratify` "
            "columns were pooled into one stratum, because some are too small or absent in a variant. "
            "The estimate is still valid. Stratify by fewer columns to avoid this."
            for name, strata in stratified.items()
            if strata.pooled
        ]
        checks.append(build_warning_check("stratification", warnings, "Every stratum has units in every variant."))
    return checks


def _weighting_warnings(
    spec: Spec, inputs: EstimatorInputs, effects: list[Effect], reductions: list[Sensitivity]
) -> Iterator[str]:
    """Yield a warning for each fallback from the requested weighting, and each disagreement with no weighting."""
    name, plan = inputs.name, inputs.weighting
    rows = {(row.variant, row.estimator): row for row in effects if row.metric == name}
    for row in rows.values():
        if row.estimator == "weighted" and not row.headline and row.p_value is None:
            yield (
                f"Metric {quote(name)} falls back to an unweighted estimate, which is valid but may be less precise. "
                f"{row.reason}"
            )
    if plan and not plan.skip_reason and inputs.metric.variance_model not in (None, plan.model):
        yield (
            f"Metric {quote(name)} does not use the `variance_model` that the spec asks for. {plan.notes[0]} "
            "The estimate is still valid."
        )
    for reduction in reductions:
        if reduction.metric == name and _disagrees(reduction):
            unweighted = spec.unweighted_estimator(name)
            if rows[reduction.variant, unweighted].headline:
                advice = f"so the verdict uses the unweighted estimate. `estimator: {unweighted}` clears this warning."
            else:
                advice = f"so set `estimator: {unweighted}` to measure the total effect."
            yield (
                f"For {quote(name)} in {quote(reduction.variant)}, the weighted estimate disagrees with the "
                f"unweighted one ({format_p_statement(reduction.disagreement_p or 0)}). "
                f"Weighting favours light users, who respond differently from heavy users, {advice}"
            )
