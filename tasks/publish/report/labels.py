"""The titles that readers see for the names of checks, estimators and statistical tests in the results."""

from liftsift.results import Check, Status
from liftsift.spec.check_names import CHECKS

# What a table shows where there is no value.
NO_VALUE = "–"

CHECK_TITLES = CHECKS | {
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
TEST_LABELS = {
    "welch": "Welch",
    "pooled": "Welch + pooled",
    "saddlepoint": "saddlepoint",
    "likelihood": "likelihood ratio",
    "exact": "Fisher exact",
}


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
