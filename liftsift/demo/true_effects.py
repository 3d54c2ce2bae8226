"""Compares the demo's estimates with the true effects that are built into its simulation."""

from rich.console import Group, RenderableType
from rich.text import Text

from liftsift.demo.simulated_shop import RAMP_DAYS, has_true_heterogeneity, true_lifts
from liftsift.formatting import format_percent, join_names
from liftsift.results import Results
from liftsift.tasks.publish.report.sections.scorecard import build_scorecards, confidence_level
from liftsift.tasks.publish.report.terminal import new_table


def compare_with_true_effects(results: Results) -> RenderableType:
    """Return a table of each true lift beside its estimate, and notes on which simulated patterns were detected."""
    table = new_table(
        ["Metric", "Variant"], ["True lift", "Estimate", f"{confidence_level(results)} confidence interval"]
    )
    lifts = true_lifts()
    lines = [line for card in build_scorecards(results) for line in card.lines]
    covered_count = 0
    for line in lines:
        true_lift = lifts[line.row.variant][line.metric.metric]
        if (line.row.lift_low or 0) <= true_lift <= (line.row.lift_high or 0):
            covered_count += 1
        table.add_row(
            line.metric.title, line.row.variant, format_percent(true_lift, signed=True), line.change, line.interval
        )
    notes = [
        f"The true lift is inside {covered_count} of the {len(lines)} confidence intervals. "
        "About one in twenty is expected to miss by chance.",
        *_describe_detected_patterns(results),
    ]
    heading = Text("\nThe data is simulated, so the estimates can be compared with the true effects", "bold")
    return Group(heading, table, *map(Text, notes))


def _describe_detected_patterns(results: Results) -> list[str]:
    """Say whether the readout found the simulated ramp-up, subgroup and factor, and how much variance it removed."""
    comparison = ("orders", "one_page")
    stronger_subgroups = [
        f"{row.segment} {row.level}"
        for row in results.subgroups
        if (row.metric, row.variant) == comparison and row.heterogeneous and (row.deviation or 0) > 0
    ]
    factors = [row.factor for row in results.factors if (row.metric, row.variant) == comparison and row.selected]
    variance_reductions = {
        row.estimator: format_percent(row.variance_removed)
        for row in results.sensitivity
        if (row.metric, row.variant) == ("revenue", "one_page")
    }
    allocation_change = "a change in the traffic split" if results.phases > 1 else "no change"
    return [
        f"Simulated: both treatments get more traffic after {RAMP_DAYS} days. Found: {allocation_change}.",
        f"Simulated: one_page raises orders most in Brazil. Found: {join_names(stronger_subgroups) or 'no subgroup'}.",
        f"Simulated: one_page raises orders only on slow connections. Found: {join_names(factors) or 'no factor'}.",
        _describe_false_findings(results),
        f"Variance reduction for revenue: {variance_reductions['adjusted']} with CUPED alone, and "
        f"{variance_reductions['weighted']} with variance weighting as well.",
    ]


def _describe_false_findings(results: Results) -> str:
    """Name the subgroups and factors that the readout reports, though the simulation has no such difference."""
    titles = {metric.metric: metric.title for metric in results.metrics}
    findings = [(row.metric, row.variant, row.segment) for row in results.subgroups if row.heterogeneous]
    findings += [(row.metric, row.variant, row.factor) for row in results.factors if row.selected]
    false_findings = [
        f"{titles[metric]} in {variant} by {column}"
        for metric, variant, column in dict.fromkeys(findings)
        if not has_true_heterogeneity(metric, variant, column)
    ]
    if not false_findings:
        return "Every subgroup and factor that is reported above is real."
    return (
        f"These findings are false, since no such difference was simulated: {join_names(false_findings, most=20)}. "
        "False discovery rate control keeps such findings few, but does not rule them out."
    )
