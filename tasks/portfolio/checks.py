"""The checks on a portfolio, judged by the same suite as a readout's."""

from liftsift.formatting import counted
from liftsift.results import Check
from liftsift.stats.ranking.by_lifts import FEWEST_TESTS
from liftsift.tasks.portfolio.comparisons import Entries
from liftsift.tasks.validate import judged
from liftsift.tasks.validate.findings import Finding, Limit, none_of


def validate_entries(entries: Entries) -> list[Check]:
    return judged("the portfolio", [*entries.findings, _not_ranked(entries), _enough_tests(entries)])


def _not_ranked(entries: Entries) -> Finding:
    counts = entries.arms["reason"].value_counts().sort_index()
    # The sample-ratio check has warned of its own.
    unexplained = sum(count for reason, count in counts.items() if "sample-ratio" not in str(reason))
    sentences = [
        f"{str(reason).removesuffix('.')}: {counted(count, 'arm')} held back." for reason, count in counts.items()
    ]
    return Finding(
        "not_ranked", int(counts.sum()), [none_of(unexplained)], " ".join(sentences) or "Every arm is ranked."
    )


def _enough_tests(entries: Entries) -> Finding:
    tests = entries.arms.dropna(subset="log_lift")["test"].nunique()
    advice = f"That is under the {FEWEST_TESTS} that a prior needs, so they are tested with BH, and no lift is shrunk."
    limits = [Limit(tests, low=FEWEST_TESTS), Limit(tests, "critical", low=1)]
    return Finding("enough_tests", tests, limits, f"{counted(tests, 'test')} can be ranked.", advice * bool(tests))
