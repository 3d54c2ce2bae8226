"""The checks on a portfolio, judged by the same suite as a readout's."""

from liftsift.formatting import pluralize
from liftsift.results import Check
from liftsift.stats.ranking.by_lifts import MIN_TESTS_FOR_PRIOR
from liftsift.tasks.portfolio.comparisons import Entries
from liftsift.tasks.validate import judge_findings
from liftsift.tasks.validate.findings import Finding, Limit, must_be_zero


def validate_entries(entries: Entries) -> list[Check]:
    return judge_findings("the portfolio", [*entries.findings, _not_ranked(entries), _enough_tests(entries)])


def _not_ranked(entries: Entries) -> Finding:
    counts = entries.arms["reason"].value_counts().sort_index()
    # The sample-ratio check has warned of its own.
    unexplained = sum(count for reason, count in counts.items() if "sample-ratio" not in str(reason))
    sentences = [
        f"{str(reason).removesuffix('.')}: {pluralize(count, 'arm')} held back." for reason, count in counts.items()
    ]
    return Finding(
        "not_ranked", int(counts.sum()), [must_be_zero(unexplained)], " ".join(sentences) or "Every arm is ranked."
    )


def _enough_tests(entries: Entries) -> Finding:
    tests = entries.arms.dropna(subset="log_lift")["test"].nunique()
    advice = (
        f"That is under the {MIN_TESTS_FOR_PRIOR} that a prior needs, so they are tested with BH, and no lift is "
        "shrunk."
    )
    limits = [Limit(tests, low=MIN_TESTS_FOR_PRIOR), Limit(tests, "critical", low=1)]
    return Finding("enough_tests", tests, limits, f"{pluralize(tests, 'test')} can be ranked.", advice * bool(tests))
