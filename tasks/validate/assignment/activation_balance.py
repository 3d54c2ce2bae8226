"""The check that activation does not depend on the variant, which a triggered analysis needs to be unbiased."""

from liftsift.formatting import format_p_statement, format_percent, pluralize, quote
from liftsift.stats.diagnostics.srm_and_balance import covariate_imbalance
from liftsift.stats.testing.sequential import e_value
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, Limit, must_be_zero

ACTIVATION_ALPHA = 0.001


def check_activation(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    """Check that some units activated, and that each variant's activation rate is the same as control's.

    The p-values have Bonferroni's correction for the number of variants. An interim analysis uses a sequential test.
    """
    first_metric, progress = next(iter(aggregates.metrics.values())), dataset.progress
    if (column := first_metric.layout.activation) is None:
        return None
    rate = float(first_metric.pooled.mean[column])
    activated_units = round(rate * first_metric.pooled.count(column))
    sentences = [
        f"{pluralize(activated_units, 'unit')} ({format_percent(rate)} of those exposed) had the `activation` event, "
        "which shows that a unit reached the change being tested."
    ]
    treatment_arms = range(1, len(aggregates.variants))
    p_values = [1.0]
    for arm in treatment_arms:
        moments = first_metric.reweighted_for(arm)
        if not (test := covariate_imbalance(moments, arm, column)):
            continue
        p_value = len(treatment_arms) * (test.p_value if progress is None else 1 / e_value(test.p_value, progress))
        p_values.append(p_value)
        if p_value < ACTIVATION_ALPHA:
            treatment_rate, control_rate = float(moments[arm].mean[column]), float(moments[0].mean[column])
            sentences.append(
                f"The activation rate is {format_percent(treatment_rate)} in {quote(aggregates.variants[arm])} but "
                f"{format_percent(control_rate)} in control ({format_p_statement(test.p_value)})."
            )
    if activated_units:
        advice = (
            "The variant changes which units activate, so comparing them is biased. "
            "Choose an `activation` event that happens before a unit can see any difference between the variants."
        )
    else:
        advice = "Only activated units are compared, so there is no result. Check the `where` of the `activation`."
    limits = [Limit(min(p_values), "critical", low=ACTIVATION_ALPHA), must_be_zero(not activated_units)]
    return Finding("activation", activated_units, limits, " ".join(sentences), advice)
