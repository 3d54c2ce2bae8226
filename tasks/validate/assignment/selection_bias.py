"""The check for selection bias: a variant that has lost units, or has metric values for more of them than control."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from liftsift.formatting import format_number, format_p_statement, format_percent, quote
from liftsift.stats.diagnostics.srm_and_balance import cluster_size_imbalance, covariate_imbalance
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, Limit
from liftsift.tasks.validate.wording import label_names

SELECTION_ALPHA = 0.003
MAX_DESCRIBED_IMBALANCES = 3


@dataclass(frozen=True)
class Imbalance:
    """A comparison of one treatment arm with control, in which units are observed.

    With a `metric`, `control` and `treatment` are the proportions of units that have a value of it. With None, they
    are the mean numbers of units in a cluster.
    """

    metric: str | None
    arm: int
    control: float
    treatment: float
    p_value: float

    @property
    def is_significant(self) -> bool:
        return self.p_value < SELECTION_ALPHA


def check_selection(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    """Check that the variants match control in the proportion of units with a value, and in their clusters' sizes."""
    if not (imbalances := measure_imbalances(dataset, aggregates)):
        return None
    significant = sorted((test for test in imbalances if test.is_significant), key=lambda test: test.p_value)
    sentences = [
        _describe_imbalance(test, aggregates.variants[test.arm]) for test in significant[:MAX_DESCRIBED_IMBALANCES]
    ]
    if other_metrics := dict.fromkeys(test.metric for test in significant[MAX_DESCRIBED_IMBALANCES:] if test.metric):
        sentences.append(
            f"The variants also differ in which units have a value of the {label_names('metric', other_metrics)}."
        )
    message = " ".join(sentences) or (
        "No selection bias was found: the variants are alike in how many units lack a value, and in any cluster sizes."
    )
    advice = "Different kinds of unit are being compared (selection bias), which can create or hide an effect."
    if any(test.metric for test in significant):
        advice += " If a missing value means zero, as it does for revenue, set `missing: zero`."
    else:
        advice += " Find out why one variant has lost or gained units."
    limit = Limit(min(test.p_value for test in imbalances), low=SELECTION_ALPHA)
    return Finding("selection", len(significant), [limit], message, advice)


def measure_imbalances(dataset: Dataset, aggregates: Aggregates) -> list[Imbalance]:
    """Compare every treatment arm with control, and return the comparisons with Bonferroni-corrected p-values.

    Cluster sizes, the metrics that decide the verdict and the secondary metrics are corrected separately, so that many
    secondary metrics cannot hide a problem in the others.
    """

    def correction_group(test: Imbalance) -> str:
        if test.metric is None:
            return "clusters"
        return "deciding" if test.metric in dataset.spec.deciding else "secondary"

    tests = [test for arm in range(1, len(aggregates.variants)) for test in _compare_arm(dataset, aggregates, arm)]
    group_sizes = Counter(map(correction_group, tests))
    return [replace(test, p_value=min(test.p_value * group_sizes[correction_group(test)], 1.0)) for test in tests]


def _compare_arm(dataset: Dataset, aggregates: Aggregates, arm: int) -> Iterator[Imbalance]:
    """Yield one arm's uncorrected comparisons with control: each metric that some units lack, then cluster size."""
    for name, metric in aggregates.metrics.items():
        moments, column = metric.reweighted_for(arm), metric.layout.presence.get(name)
        if column is not None and (test := covariate_imbalance(moments, arm, column)):
            yield Imbalance(name, arm, float(moments[0].mean[column]), float(moments[arm].mean[column]), test.p_value)
    if dataset.cohort.clusters:
        name, metric = next(iter(aggregates.metrics.items()))
        moments, column = metric.reweighted_for(arm), metric.layout.column_of_all_units(name)
        if test := cluster_size_imbalance(moments, arm, column):
            control_size = moments[0].count(column) / moments[0].clusters(column)
            yield Imbalance(None, arm, control_size, control_size + test.difference, test.p_value)


def _describe_imbalance(test: Imbalance, variant: str) -> str:
    if test.metric is None:
        return (
            f"Clusters have {format_number(test.treatment, digits=3)} units on average in {quote(variant)} but "
            f"{format_number(test.control, digits=3)} in control ({format_p_statement(test.p_value)})."
        )
    return (
        f"The metric {quote(test.metric)} has a value for {format_percent(test.treatment)} of the units in "
        f"{quote(variant)} but {format_percent(test.control)} in control ({format_p_statement(test.p_value)})."
    )
