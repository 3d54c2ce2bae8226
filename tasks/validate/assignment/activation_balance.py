"""The check that activation does not depend on the variant. If it does, the activated units are no fair comparison."""

from liftsift.formatting import counted, p_statement, percent, quoted
from liftsift.stats.diagnostics.srm_and_balance import imbalance
from liftsift.stats.testing.sequential import e_value
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, Limit, none_of

LEVEL = 0.001


def activation(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    """At an interim look its test is always valid."""
    summarised, progress = next(iter(aggregates.metrics.values())), dataset.progress
    if (column := summarised.layout.activation) is None:
        return None
    share, treated = float(summarised.pooled.mean[column]), range(1, len(aggregates.variants))
    activated = round(share * summarised.pooled.count(column))
    sentences, p_values = [f"{counted(activated, 'unit')} activated, {percent(share)} of those exposed."], [1.0]
    for arm in treated:
        if found := imbalance(arms := summarised.against(arm), arm, column):
            p_values.append(
                len(treated) * (found.p_value if progress is None else 1 / e_value(found.p_value, progress))
            )
            ours, theirs = (percent(float(arms[each].mean[column])) for each in (arm, 0))
            told = f"That is {ours} in {quoted(aggregates.variants[arm])} and {theirs} in control"
            sentences += [f"{told} ({p_statement(found.p_value)})."] * (p_values[-1] < LEVEL)
    advice = "The variant changes who activates. Choose an event that comes before any difference is seen."
    limits = [Limit(min(p_values), "critical", low=LEVEL), none_of(not activated)]
    return Finding("activation", activated, limits, " ".join(sentences), advice if activated else "Check its `where`.")
