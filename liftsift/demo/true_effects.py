"""The demo's planted effects, beside what its readout found."""

from rich.console import Group, RenderableType
from rich.text import Text

from liftsift.demo.simulated_shop import RAMP_DAYS, true_lifts
from liftsift.formatting import listing, percent
from liftsift.results import Results
from liftsift.tasks.publish.report.sections.scorecard import coverage, scorecard
from liftsift.tasks.publish.report.terminal import new_table


def beside_the_truth(results: Results) -> RenderableType:
    table, truth = (
        new_table(["Metric", "Variant"], ["True lift", "Estimate", f"{coverage(results)} interval"]),
        true_lifts(),
    )
    lines, missed = [line for card in scorecard(results) for line in card.lines], 0
    for line in lines:
        lift = truth[line.row.variant][line.metric.metric]
        missed += not (line.row.lift_low or 0) <= lift <= (line.row.lift_high or 0)
        table.add_row(line.metric.title, line.row.variant, percent(lift, signed=True), line.change, line.interval)
    sentences = [
        f"Intervals that miss the truth: {missed} of {len(lines)}. By chance, one in twenty can.",
        *_findings(results),
    ]
    return Group(Text("\nThe truth beside the estimates", "bold"), table, *map(Text, sentences))


def _findings(results: Results) -> list[str]:
    key = ("orders", "one_page")
    levels = [row for row in results.subgroups if (row.metric, row.variant) == key and row.heterogeneous]
    stronger = [f"{row.segment} {row.level}" for row in levels if (row.deviation or 0) > 0]
    factors = [row.factor for row in results.factors if (row.metric, row.variant) == key and row.selected]
    removed = {
        row.estimator: percent(row.variance_removed)
        for row in results.sensitivity
        if (row.metric, row.variant) == ("revenue", "one_page")
    }
    return [
        f"Planted: a ramp after {RAMP_DAYS} days. Found: {'changing shares' if results.phases > 1 else 'none'}.",
        f"Planted: one_page gains most orders in country BR. Found: {listing(stronger) or 'no subgroup'}.",
        f"Planted: the factor behind that is connection. Found: {listing(factors) or 'no factor'}.",
        f"Of revenue's variance, weighting removes {removed['weighted']}, and CUPED alone {removed['adjusted']}.",
    ]
