"""Lay out the four cells of an experiment's interactions with other experiments."""

from collections import Counter
from dataclasses import dataclass, replace

from liftsift.formatting import format_amount, format_p_statement, join_names, quote
from liftsift.results import MetricInfo, Results
from liftsift.results.interactions import Interaction
from liftsift.tasks.publish.report.labels import NO_VALUE
from liftsift.tasks.publish.report.sections.scorecard import format_effect, format_mean

MAX_LINES, MAX_NAMED = 60, 3
LOG_SCALE_ALPHA, INDEPENDENCE_ALPHA = 0.05, 0.001


@dataclass(frozen=True)
class InteractionLine:
    """One row in words. `cells` has the mean and units with neither treatment, this one, the other, and both."""

    row: Interaction
    title: str
    cells: list[tuple[str, int]]
    effect: str
    note: str


def summarise_interactions(results: Results) -> str | None:
    """Return a notice of the significant interactions, or None if there are none."""
    found = sorted((row for row in results.interactions if row.significant), key=lambda row: row.p_value or 0)
    if not found:
        return None
    pairs = dict.fromkeys(f"{quote(row.other)} on {quote(row.metric)}" for row in found)
    return (
        f"This experiment interacts with {join_names(pairs, most=MAX_NAMED)}: its effect depends on a unit's variant "
        "there. The scorecard averages over those variants, so shipping both may not give what the two readouts "
        "add up to. Compare the four cells in the report, and decide on the two together."
    )


def interaction_lines(results: Results) -> list[InteractionLine]:
    """Return the rows with the smallest p-values first, leaving out any beyond the limit."""
    metrics = {metric.metric: metric for metric in results.metrics}
    rows = sorted(results.interactions, key=lambda row: (row.p_value is None, row.p_value or 0))
    lines = []
    for row, suffix in zip(rows[:MAX_LINES], definition_suffixes(rows), strict=False):
        line = _build_line(row, None if suffix and row.defined_by != row.experiment else metrics.get(row.metric))
        lines.append(replace(line, title=line.title + suffix))
    return lines


def definition_suffixes(rows: list[Interaction]) -> list[str]:
    """Return each row's suffix for its metric's name. It is empty unless the two experiments' definitions differ."""
    distinct = {(row.experiment, row.other, row.metric, row.defined_by) for row in rows}
    definitions = Counter(key[:3] for key in distinct)
    return [
        f", as {row.defined_by} defines it" if definitions[row.experiment, row.other, row.metric] > 1 else ""
        for row in rows
    ]


def _build_line(row: Interaction, metric: MetricInfo | None) -> InteractionLine:
    """Build a line. The `metric` is None if only the other experiment defines it."""

    def format_cell(mean: float | None) -> str:
        if metric:
            return format_mean(mean, metric, row.se)
        return NO_VALUE if mean is None else format_amount(mean, None)

    effect = NO_VALUE
    if row.effect is not None:
        effect = format_effect(row.effect, metric) if metric else format_amount(row.effect, None, digits=3, signed=True)
    means = (row.mean_neither, row.mean_variant, row.mean_other, row.mean_both)
    units = (row.n_neither, row.n_variant, row.n_other, row.n_both)
    cells = list(zip(map(format_cell, means), units, strict=True))
    return InteractionLine(row, metric.title if metric else row.metric, cells, effect, explain_interaction(row))


def explain_interaction(row: Interaction) -> str:
    """Return a row's notes: why it has no test, its result on the log scale, or that assignment is not independent."""
    sentences = [row.reason] if row.reason else []
    if row.significant and row.log_p_value is not None:
        p_value = format_p_statement(row.log_p_value)
        sentences.append(
            f"It holds on the log scale too ({p_value}), so it is not only that two lifts multiply."
            if row.log_p_value <= LOG_SCALE_ALPHA
            else f"It is not significant on the log scale ({p_value}), so the two lifts may simply multiply."
        )
    if row.independence_p_value is not None and row.independence_p_value < INDEPENDENCE_ALPHA:
        sentences.append(
            f"The two experiments do not assign units independently ({format_p_statement(row.independence_p_value)}), "
            "so these cells may hold different kinds of units."
        )
    return " ".join(sentences)
