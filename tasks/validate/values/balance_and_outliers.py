"""Checks on the units' values: whether covariates are balanced, and whether the normal approximation can hold."""

from math import ceil, floor
from typing import NamedTuple

from liftsift.formatting import (
    format_exact,
    format_number,
    format_p_statement,
    format_percent,
    join_names,
    pluralize,
    quote,
)
from liftsift.stats.diagnostics.srm_and_balance import covariate_imbalance
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, Limit, must_be_zero
from liftsift.tasks.validate.wording import label_names

# An imbalanced covariate warns at this significance level.
BALANCE_ALPHA = 0.001
# It fails at this level, if the difference is also over this many standard deviations.
SEVERE_IMBALANCE_ALPHA = 1e-6
SEVERE_DIFFERENCE = 0.25
# A unit is an outlier if it accounts for over this proportion of the variance, among at least this many units.
MAX_VARIANCE_FROM_ONE_UNIT = 0.25
MIN_UNITS_FOR_OUTLIER = 100
# On real revenue, 95% confidence intervals start to cover under 93% at about this many units per squared skewness.
UNITS_PER_SQUARED_SKEWNESS = 10
# The normal approximation needs this many informative observations in each variant.
MIN_OBSERVATIONS = 30


class _BalanceTest(NamedTuple):
    """One covariate in one variant against control. The p-value is uncorrected."""

    covariate: str
    variant: str
    standardised_difference: float
    p_value: float


def check_covariate_balance(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    """Check that no covariate differs from control beyond chance. One that does may have been measured too late."""
    covariates = {
        description: (metric, column)
        for metric in aggregates.metrics.values()
        for description, column in metric.layout.covariates.items()
    }
    tests = []
    for description, (metric, column) in covariates.items():
        for arm, variant in enumerate(aggregates.variants[1:], 1):
            if result := covariate_imbalance(metric.reweighted_for(arm), arm, column):
                tests.append(_BalanceTest(description, variant, result.standardised, result.p_value))
    if not tests:
        return None
    # The two levels of a category tie except for floating-point error, which must not decide between them.
    worst = min(tests, key=lambda test: (float(f"{test.p_value:.6g}"), -round(abs(test.standardised_difference), 9)))
    # Bonferroni's correction, so that the false-alarm rate does not grow with the number of covariates.
    p_values = [min(test.p_value * len(tests), 1.0) for test in tests]
    severe_p_values = [
        p_value
        for p_value, test in zip(p_values, tests, strict=True)
        if abs(test.standardised_difference) > SEVERE_DIFFERENCE
    ]
    imbalanced = sum(p_value < BALANCE_ALPHA for p_value in p_values)
    outcome = "differ between the variants by more than chance" if imbalanced else "are balanced between the variants"
    difference = format_number(worst.standardised_difference, digits=2, signed=True)
    message = (
        f"The covariates (values from before exposure, which CUPED adjusts for) {outcome}. "
        f"The clearest difference is in {worst.covariate}, where the variant {quote(worst.variant)} differs from "
        f"control by {difference} standard deviations ({format_p_statement(min(p_values))})."
    )
    advice = "Either assignment was not random, or that covariate was measured after exposure and must not be used."
    if dataset.spec.pre_period:
        advice += " If the experiment was restarted, its earlier run affected the pre-period, so remove `pre_period`."
    limits = [
        Limit(min(p_values), low=BALANCE_ALPHA),
        Limit(min(severe_p_values, default=1.0), "critical", low=SEVERE_IMBALANCE_ALPHA),
    ]
    return Finding("covariate_balance", imbalanced, limits, message, advice)


def report_extreme_covariates(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    """List the covariates whose extreme values were capped in the regression adjustment. This check never warns."""
    caps = {
        covariate.description: covariate.clip
        for inputs in aggregates.estimator_inputs.values()
        for covariate in inputs.covariates or ()
        if covariate.clip
    }
    if not caps:
        return None
    covariates = join_names(f"{description} ({pluralize(cap.units, 'unit')})" for description, cap in caps.items())
    message = (
        f"A few units have extreme values of {covariates}. The CUPED adjustment limits their influence, in the same "
        "way in every variant. No action is needed."
    )
    return Finding("extreme_covariates", len(caps), [], message)


def check_outliers(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    """Check that no single unit dominates a metric's variance, and that no metric is too skewed for its sample size.

    A table of totals shows no extreme values and only a lower bound on skewness, so it can warn but never pass.
    """
    smallest_allocation = min(dataset.allocation.values())
    warnings = []
    for name, summary in aggregates.summaries.items():
        column = aggregates.metrics[name].layout.metrics[name].plain.outcome
        pooled = aggregates.metrics[name].pooled
        mean, sum_of_squares = pooled.mean[column], pooled.products[column, column]
        if summary.is_proportion or not sum_of_squares:
            continue
        extremes = [value for value in (summary.lowest, summary.highest) if value is not None]
        extreme = max(extremes, key=lambda value: abs(value - mean), default=mean)
        variance_proportion = (extreme - mean) ** 2 / sum_of_squares
        smallest_variant = summary.units * smallest_allocation
        units_needed = (summary.skewness or 0) ** 2 * UNITS_PER_SQUARED_SKEWNESS
        if summary.units >= MIN_UNITS_FOR_OUTLIER and variance_proportion > MAX_VARIANCE_FROM_ONE_UNIT:
            warnings.append(
                f"One unit, with a value of {format_exact(extreme)}, accounts for "
                f"{format_percent(variance_proportion)} of the variance of the metric {quote(name)}."
            )
        elif summary.skewness and units_needed > smallest_variant:
            warnings.append(
                f"The metric {quote(name)} is too skewed for its sample size. At a skewness of "
                f"{format_number(summary.skewness, digits=2)}, a variant needs about {ceil(units_needed):,} units, and "
                f"the smallest has about {floor(smallest_variant):,}."
            )
    if dataset.spec.totals and not warnings:
        return None
    message = " ".join(warnings) or "No metric has outliers that are too extreme for its sample size."
    capping = "cap them before they are added up" if dataset.spec.totals else "limit them with a `cap` such as p99"
    advice = (
        f"A few extreme values make the estimate unreliable. Check the largest values, {capping}, or collect more data."
    )
    return Finding("outliers", len(warnings), [must_be_zero(len(warnings))], message, advice)


def check_small_samples(dataset: Dataset, aggregates: Aggregates) -> Finding:
    """Check that every variant has enough units, clusters and non-zero values of each metric.

    It goes by the non-zero values that a variant should have at the pooled rate, not by how many it happens to have.
    """
    small_metrics = []
    for name, summary in aggregates.summaries.items():
        column = aggregates.metrics[name].layout.metrics[name].plain.outcome
        effective_sizes = [
            min(arm.count(column) / arm.cluster_size(column), arm.count(column) * summary.minority_proportion)
            for arm in aggregates.metrics[name].arms
            if arm.count(column)
        ]
        if not dataset.spec.units.variant:
            # Data for planning has no variants, so it is divided by the planned allocation.
            effective_sizes = [
                allocation * size for size in effective_sizes for allocation in dataset.allocation.values()
            ]
        if len(effective_sizes) < 2 or min(effective_sizes) < MIN_OBSERVATIONS:
            small_metrics.append(name)
    if small_metrics:
        unit_noun = "clusters" if dataset.spec.units.cluster else "units"
        message = (
            f"The sample is small for the {label_names('metric', small_metrics)}: each variant needs at least "
            f"{MIN_OBSERVATIONS} {unit_noun}, and about {MIN_OBSERVATIONS} values other than zero."
        )
    else:
        message = "Every metric has enough data in every variant for reliable confidence intervals."
    advice = (
        "With so little data, p-values and confidence intervals may be inaccurate. "
        "Collect more data before relying on them."
    )
    return Finding("small_samples", len(small_metrics), [must_be_zero(len(small_metrics))], message, advice)
