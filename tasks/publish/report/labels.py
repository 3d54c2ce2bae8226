"""The titles that readers see for the names of checks, estimators and statistical tests in the results."""

from liftsift.results import Check, Status

# What a table shows where there is no value.
NO_VALUE = "–"

CHECK_TITLES = {
    # Assignment
    "sample_ratio": "Sample ratio mismatch (SRM)",
    "allocation_change": "Traffic split changed over time",
    "multiple_variants": "Units in several variants",
    "unknown_variants": "Unplanned variants",
    "variant_names": "Spelling of variant names",
    "mixed_experiments": "Several experiments in one table",
    "repeated_units": "Rows that may not be independent",
    "duplicate_units": "Duplicate units",
    "buyers_only": "Table may list only buyers",
    "totals": "Pre-aggregated totals",
    "selection": "Selection bias",
    "activation": "Activation balance",
    # Sources and joins
    "columns": "How the data was read",
    "missing_ids": "Rows with no variant or id",
    "attributes": "Join to the attribute tables",
    "identities": "Identity mapping",
    "samples": "Rows sampled from Spark",
    # Event logs
    "event_match": "Event ids that match no unit",
    "duplicate_events": "Duplicate events",
    "tracking": "Tracking outage or surge",
    "early_events": "Events just before exposure",
    "time_range": "Dates covered by the data",
    "freshness": "Data freshness",
    # Values
    "missing_values": "Missing metric values",
    "unstated_missing": "Handling of units with no events",
    "filters": "Row filters",
    "placeholders": "Placeholder values",
    "mixed_currencies": "Mixed currencies",
    "covariate_balance": "Pre-experiment balance",
    "extreme_covariates": "Outliers in covariates",
    "outliers": "Outliers and skew",
    "small_samples": "Small samples",
    # Analysis
    "margin": "Non-inferiority margin",
    "novelty": "Novelty effect",
    "weighting": "Variance weighting",
    "stratification": "Small strata",
    "segments": "Segment columns",
    "factors": "Factor columns",
    "error_rates": "A/A error rates",
    # Portfolios
    "readouts": "Readouts included",
    "metric": "Metric to rank by",
    "controls": "Choice of control arms",
    "lone_arms": "Tests with only one arm",
    "periods": "Periods with frequent SRM",
    "not_ranked": "Arms that cannot ship",
    "enough_tests": "Number of tests",
}
STATUS_LABELS: dict[Status, str] = {"pass": "Passed", "warn": "Warning", "fail": "Failed"}
ESTIMATOR_LABELS = {
    "plain": "unadjusted",
    "adjusted": "CUPED",
    "weighted": "variance-weighted",
    "stratified": "post-stratified",
}
TEST_LABELS = {"welch": "Welch", "pooled": "Welch + pooled", "likelihood": "likelihood ratio", "exact": "Fisher exact"}


def check_heading(check: Check) -> str:
    """Return a check's status, title and name, as in "Warning: Duplicate events [duplicate_events]".

    A check with no title, such as one of the spec's own `expectations`, goes by its name alone.
    """
    status = STATUS_LABELS[check.status]
    title = CHECK_TITLES.get(check.name)
    return f"{status}: {title} [{check.name}]" if title else f"{status}: {check.name}"


def estimator_label(name: str) -> str:
    return ESTIMATOR_LABELS.get(name, name)


def analysis_label(look: str) -> str:
    """Return "interim analysis" or "final analysis"."""
    return f"{look} analysis"
