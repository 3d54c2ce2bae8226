"""Checks on the units' values: whether covariates are balanced, and whether the normal approximation can hold."""

from liftsift.formatting import counted, exact, listing, number, p_statement, percent, quoted
from liftsift.stats.diagnostics.srm_and_balance import imbalance
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, Limit, none_of

BALANCE_LEVEL = 0.001
GROSS_LEVEL, GROSS_DIFFERENCE = 1e-6, 0.25
MOST_VARIANCE_FROM_ONE_UNIT, ENOUGH_FOR_AN_OUTLIER = 0.25, 100
# On real revenue, 95% intervals start to cover under 93% at about this many units per squared skewness.
UNITS_PER_SQUARED_SKEWNESS = 10
FEWEST_OBSERVATIONS = 30


def covariate_balance(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    """A covariate that differs between arms beyond chance was probably measured after exposure."""
    covariates = {
        description: (summarised, column)
        for summarised in aggregates.metrics.values()
        for description, column in summarised.layout.covariates.items()
    }
    tests = [
        (found, description, variant)
        for description, (summarised, column) in covariates.items()
        for arm, variant in enumerate(aggregates.variants[1:], 1)
        if (found := imbalance(summarised.against(arm), arm, column))
    ]
    if not tests:
        return None
    # A category's two levels tie but for rounding, which must not decide between them.
    worst, description, variant = min(
        tests, key=lambda test: (float(f"{test[0].p_value:.6g}"), -round(abs(test[0].standardised), 9))
    )
    # Bonferroni's correction, so that the false-alarm rate does not grow with the number of covariates.
    p_values = [min(found.p_value * len(tests), 1.0) for found, *_ in tests]
    large = [p for p, (found, *_) in zip(p_values, tests, strict=True) if abs(found.standardised) > GROSS_DIFFERENCE]
    message = (
        f"Of {counted(len(tests), 'comparison')} with control, "
        f"the least balanced is {description} in {quoted(variant)}: "
        f"{number(worst.standardised, digits=2, signed=True)} standard deviations ({p_statement(min(p_values))})."
    )
    advice = "Either assignment was not random, or that covariate was measured after exposure and must not be used."
    advice += " After a restart, the `pre_period` was already treated: remove it." * bool(dataset.spec.pre_period)
    limits = [Limit(min(p_values), low=BALANCE_LEVEL), Limit(min(large, default=1.0), "critical", low=GROSS_LEVEL)]
    return Finding("covariate_balance", sum(p < BALANCE_LEVEL for p in p_values), limits, message, advice)


def extreme_covariates(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    """This only says what was done."""
    clips = {
        each.description: each.clip
        for recipe in aggregates.recipes.values()
        for each in recipe.covariates or ()
        if each.clip
    }
    if not clips:
        return None
    told = listing(f"{description} ({counted(clip.units, 'unit')})" for description, clip in clips.items())
    message = f"A few far values dominate {told}, so their excess is adjusted for with one slope for all variants."
    return Finding("extreme_covariates", len(clips), [], message)


def outliers(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    """Totals show no extremes, and only the least that a metric is skewed."""
    sentences, smallest = [], min(dataset.shares.values())
    for name, summary in aggregates.summaries.items():
        column = aggregates.metrics[name].layout.metrics[name].plain.outcome
        pooled = aggregates.metrics[name].pooled
        mean, squares = pooled.mean[column], pooled.products[column, column]
        if summary.is_proportion or not squares:
            continue
        ends = [end for end in (summary.lowest, summary.highest) if end is not None]
        extreme = max(ends, key=lambda value: abs(value - mean), default=mean)
        share = (extreme - mean) ** 2 / squares
        if summary.units >= ENOUGH_FOR_AN_OUTLIER and share > MOST_VARIANCE_FROM_ONE_UNIT:
            sentences.append(
                f"One unit, at {exact(extreme)}, makes {percent(share)} of the variance of {quoted(name)}."
            )
        elif summary.skewness and summary.skewness**2 * UNITS_PER_SQUARED_SKEWNESS > summary.units * smallest:
            sentences.append(
                f"{quoted(name)} is too skewed ({number(summary.skewness, digits=2)}) for its smallest variant."
            )
    if dataset.spec.totals and not sentences:
        return None
    message = " ".join(sentences) or "No metric's tail is too heavy for its sample."
    cap = "cap them before they are added up" if dataset.spec.totals else "set a `cap` such as p99"
    advice = f"So heavy a tail makes estimates unsteady. Check the largest values, or {cap}."
    return Finding("outliers", len(sentences), [none_of(len(sentences))], message, advice)


def small_samples(dataset: Dataset, aggregates: Aggregates) -> Finding:
    """Judged on the number of non-zero values that the smallest arm should have, not on the number it happens to."""
    thin = []
    for name, summary in aggregates.summaries.items():
        column = aggregates.metrics[name].layout.metrics[name].plain.outcome
        arms = [arm for arm in aggregates.metrics[name].arms if arm.count(column)]
        informative = [
            min(arm.count(column) / arm.cluster_size(column), arm.count(column) * summary.unusual_share) for arm in arms
        ]
        if not dataset.spec.units.variant:
            informative = [share * size for size in informative for share in dataset.shares.values()]
        if len(informative) < 2 or min(informative) < FEWEST_OBSERVATIONS:
            thin.append(quoted(name))
    message = (
        f"In some variant, {listing(thin)} can rest on "
        f"fewer than {FEWEST_OBSERVATIONS} units, clusters or non-zero values."
        if thin
        else "Every metric has enough data in every variant for its intervals to hold."
    )
    return Finding(
        "small_samples", len(thin), [none_of(len(thin))], message, "Any test but an exact one is then only rough."
    )
