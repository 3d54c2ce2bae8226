"""The A/A test: re-randomises the user's units many times to measure each estimator's error rates and power."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from liftsift.formatting import format_percent, join_names, quote
from liftsift.results import Check, Effect
from liftsift.results.aa_and_power import AaRow, AaTest
from liftsift.stats.diagnostics.srm_and_balance import binomial_tail_p
from liftsift.tasks.aggregate import Aggregates, ArmMoments, Layout
from liftsift.tasks.aggregate.adjustment.residual_skewness import allows_saddlepoint
from liftsift.tasks.decide import Families
from liftsift.tasks.estimate import EffectFitter, FittedEffect, Headlines
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.plan.random_splits import random_splits

log = logging.getLogger(__name__)

# The check warns of an error rate above this multiple of alpha (7% for 5%), if the excess is significant.
MAX_ERROR_RATE_RATIO, EXCESS_ALPHA = 1.4, 0.05

GUARDRAIL_FAMILY = "guardrail"
QUANTILE_CAVEAT = (
    "Every split uses the density at the quantile that all units give, so the noise in that density is not tested."
)
STRATA_CAVEAT = (
    "The splits ignore `strata`, so a readout's power may be far from theirs. `liftsift power` allows for them."
)

# For each random split, the estimates of every estimator in every treatment.
EstimatesBySplit = list[list[FittedEffect]]


def measure_error_rates(
    dataset: Dataset,
    aggregates: Aggregates,
    checks: list[Check],
    *,
    splits: int,
    lift: float,
    seed: int,
) -> AaTest:
    """Analyse `splits` random splits of the units, once as they are and once with a simulated `lift`."""
    spec, rows = dataset.spec, []
    headlines: EstimatesBySplit = [[] for _ in range(splits)]
    for metric in spec.metrics:
        log.info("Splitting the units %s times for %s", f"{splits:,}", metric)
        null, lifted = _estimate_splits(dataset, aggregates, metric, splits, lift, seed)
        for split_headlines, estimates in zip(headlines, null, strict=True):
            split_headlines += [estimate for estimate in estimates if estimate.row.headline]
        caveat = QUANTILE_CAVEAT if spec.metrics[metric].quantile else STRATA_CAVEAT if spec.units.strata else None
        for row in _summarise_estimators(null, lifted, lift, spec.fdr.alpha, spec.estimator(metric)):
            rows.append(row.model_copy(update={"reason": row.reason or caveat}))
    false_discoveries = _families_with_discoveries(dataset, aggregates, headlines)
    return AaTest(
        experiment=spec.name,
        units=sum(dataset.cohort.arm_sizes),
        shares=dataset.allocation,
        splits=splits,
        lift=lift,
        seed=seed,
        alpha=spec.fdr.alpha,
        method=spec.fdr.method,
        any_false_discovery=float(np.mean([bool(families) for families in false_discoveries])),
        false_discoveries={
            family: float(np.mean([family in families for families in false_discoveries]))
            for family in dict.fromkeys(spec.family(metric) or GUARDRAIL_FAMILY for metric in spec.metrics)
        },
        estimators=rows,
        checks=[*checks, _check_error_rates(rows, spec.fdr.alpha)],
    )


def _estimate_splits(
    dataset: Dataset, aggregates: Aggregates, metric: str, splits: int, lift: float, seed: int
) -> tuple[EstimatesBySplit, EstimatesBySplit]:
    """Return a metric's estimates in each split: with no effect, and with the treated values scaled to give `lift`."""
    layout, planned = _metric_layout(aggregates, metric), aggregates.with_variants(list(dataset.allocation))
    observed = aggregates.metrics[metric]
    scale = 1 + lift * np.sign(observed.pooled.mean[observed.layout.metrics[metric].plain.outcome])
    outcomes = sorted(layout.metrics[metric].outcomes)
    shaped = layout.metrics[metric].unweighted
    if not allows_saddlepoint(dataset.spec, metric, aggregates.summaries[metric]):
        shaped = []

    def estimate(moments: ArmMoments) -> list[FittedEffect]:
        fitter = EffectFitter(dataset.spec, planned, moments, interim=False)
        return [effect for arm in range(1, len(moments.arms)) for effect in fitter.estimate_all(metric, arm)]

    null, lifted, allocation = [], [], list(dataset.allocation.values())
    for split, moments in enumerate(random_splits(aggregates.units, allocation, layout, splits, seed, shaped), 1):
        log.debug("%s: split %d of %d", metric, split, splits)
        null.append(estimate(moments))
        cells = [moments.arms[0], *(arm.scaled(outcomes, scale) for arm in moments.arms[1:])]
        lifted.append(estimate(replace(moments, cells=cells)) if lift else null[-1])
    return null, lifted


def _metric_layout(aggregates: Aggregates, metric: str) -> Layout:
    return Layout().add_metric(aggregates.estimator_inputs[metric], weighted=True)


def _families_with_discoveries(dataset: Dataset, aggregates: Aggregates, headlines: EstimatesBySplit) -> list[set[str]]:
    """Return, for each split, the FDR families in which a readout would find something significant.

    The correlation between metrics is computed once, for the first split, from the covariances of all units.
    """
    spec, products = dataset.spec, np.sum(aggregates.cross_metric_covariance.products, axis=0)
    products_by_arm = [allocation * products for allocation in dataset.allocation.values()]
    cross = replace(aggregates.cross_metric_covariance, products=products_by_arm, phases=None)
    layouts = {metric: _metric_layout(aggregates, metric) for metric in spec.metrics}
    first = Headlines.from_estimates(cross, layouts, headlines[0])
    return [
        {
            family.name or GUARDRAIL_FAMILY
            for family in Families.of(spec, first.with_estimates(estimates), interim=False).members
            if family.finds_any
        }
        for estimates in headlines
    ]


def _summarise_estimators(
    null: EstimatesBySplit, lifted: EstimatesBySplit, lift: float, alpha: float, headline_estimator: str
) -> list[AaRow]:
    """Return a row of error rates for each estimator in each variant, over the splits in which it gave an estimate."""
    rows: list[AaRow] = []
    plain_variance = 0.0
    for index, first in enumerate(estimate.row for estimate in null[0]):
        null_rows = [estimates[index].row for estimates in null]
        lifted_rows = [estimates[index].row for estimates in lifted]
        lifts = np.array([row.lift for row in lifted_rows if row.lift_low is not None])
        variance = float(lifts.var(ddof=1)) if len(lifts) > 1 else 0.0
        if first.estimator == "plain":
            plain_variance = variance
        covered = [
            row.lift_low <= lift <= row.lift_high
            for row in lifted_rows
            if row.lift_low is not None and row.lift_high is not None
        ]
        rows.append(
            AaRow(
                metric=first.metric,
                variant=first.variant,
                estimator=first.estimator,
                headline=first.estimator == headline_estimator,
                tests=sum(row.p_value is not None for row in null_rows),
                false_positive_rate=_rejection_rate(null_rows, alpha),
                intervals=len(covered),
                coverage=float(np.mean(covered)) if covered else None,
                bias=float(lifts.mean() - lift) if variance else None,
                bias_se=float(np.sqrt(variance / len(lifts))) if variance else None,
                power=_rejection_rate(lifted_rows, alpha) if lift else None,
                variance_removed=1 - variance / plain_variance if variance and plain_variance else None,
                reason=next((row.reason for row in null_rows + lifted_rows if row.reason), None),
            )
        )
    return rows


def _rejection_rate(rows: Sequence[Effect], alpha: float) -> float | None:
    """Return the proportion of the rows with a p-value that are significant, or None if no row has one."""
    is_rejected = [row.p_value <= alpha for row in rows if row.p_value is not None]
    return float(np.mean(is_rejected)) if is_rejected else None


def _check_error_rates(rows: list[AaRow], alpha: float) -> Check:
    """Warn of estimators whose false positive rate, or whose intervals' miss rate, is clearly above alpha."""
    max_rate = MAX_ERROR_RATE_RATIO * alpha

    def is_too_high(rate: float | None, count: int) -> bool:
        if rate is None or rate <= max_rate:
            return False
        return binomial_tail_p(round(rate * count), count, alpha) < EXCESS_ALPHA / len(rows)

    failing = [
        f"{quote(row.metric)} ({row.estimator})"
        for row in rows
        if is_too_high(row.false_positive_rate, row.tests)
        or is_too_high(None if row.coverage is None else 1 - row.coverage, row.intervals)
    ]
    if not failing:
        message = (
            f"On random splits with no real effect, {format_percent(alpha)} of results should be false positives, and "
            "as many confidence intervals should miss. No estimator does clearly worse than that."
        )
        return Check(name="error_rates", status="pass", count=0, message=message)
    message = (
        f"Confidence intervals are too narrow for {join_names(dict.fromkeys(failing))}. Outliers are the usual cause: "
        "set a `cap` such as p99 on the metric, and try again."
    )
    return Check(name="error_rates", status="warn", count=len(failing), message=message)
