"""The data-quality checks on a portfolio. Their limits are applied in the same way as a readout's."""

from liftsift.formatting import pluralize
from liftsift.results import Check
from liftsift.stats.ranking.expected_profit import MIN_TESTS_FOR_PRIOR
from liftsift.tasks.portfolio.comparisons import Comparisons
from liftsift.tasks.portfolio.srm_check import SRM_REASON
from liftsift.tasks.validate import judge_findings
from liftsift.tasks.validate.findings import Finding, Limit, must_be_zero


def validate_comparisons(comparisons: Comparisons) -> list[Check]:
    findings = [*comparisons.findings, _check_excluded_arms(comparisons), _check_enough_tests(comparisons)]
    return judge_findings("the portfolio", findings)


def _check_excluded_arms(comparisons: Comparisons) -> Finding:
    counts = comparisons.arms["reason"].value_counts().sort_index()
    # The SRM check has already warned about the arms that it excludes.
    unreported = sum(count for reason, count in counts.items() if reason != SRM_REASON)
    sentences = [
        f"{pluralize(count, 'arm')} cannot be ranked, for this reason: {reason}" for reason, count in counts.items()
    ]
    message = " ".join(sentences) or "Every arm is ranked."
    return Finding("not_ranked", int(counts.sum()), [must_be_zero(unreported)], message)


def _check_enough_tests(comparisons: Comparisons) -> Finding:
    tests = comparisons.arms.dropna(subset="log_lift")["test"].nunique()
    advice = "The other checks give the reasons."
    if tests:
        advice = (
            f"Correcting lifts for lucky winners (shrinkage) needs at least {MIN_TESTS_FOR_PRIOR} tests, so the lifts "
            "are shown as observed, and the largest are probably overstated. Winners are picked by their p-values, "
            "with a correction for false discoveries (Benjamini-Hochberg)."
        )
    limits = [Limit(tests, low=MIN_TESTS_FOR_PRIOR), Limit(tests, "critical", low=1)]
    return Finding("enough_tests", tests, limits, f"{pluralize(tests, 'test')} can be ranked.", advice)
