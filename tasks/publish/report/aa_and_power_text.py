"""Format the results of an A/A test (`aa`) and a power analysis (`power`) for a terminal."""

from collections.abc import Iterable, Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from liftsift.formatting import (
    escape_control_characters,
    format_exact,
    format_number,
    format_percent,
    join_names,
    pluralize,
)
from liftsift.results.aa_and_power import AaRow, AaTest, Plan, PowerAnalysis, PowerRow
from liftsift.tasks.publish.report.labels import NO_VALUE, estimator_label
from liftsift.tasks.publish.report.terminal import check_line, new_table

MAX_ANSWERS = 3


def aa_text(test: AaTest) -> RenderableType:
    """Return each estimator's false positive rate, coverage, bias and variance reduction over the random splits."""
    columns = ["False positives", "Coverage", "Bias", "Variance reduction"]
    if test.lift:
        columns.insert(-1, "Power")
    cells = [_aa_cells(row, with_power=bool(test.lift)) for row in test.estimators]
    has_several_treatments = len(test.shares) > 2
    names = [f"{row.metric} in {row.variant}" if has_several_treatments else row.metric for row in test.estimators]
    effect = f"a simulated lift of {format_percent(test.lift, signed=True)}" if test.lift else "no true effect"
    heading = f"{pluralize(test.splits, 'random split')} of {_describe_units(test)}, with {effect}"
    return _layout(test, heading, _estimator_table(test.estimators, names, columns, cells), _aa_footer(test))


def _aa_cells(row: AaRow, *, with_power: bool) -> list[str]:
    bias = NO_VALUE if row.bias is None else f"{100 * row.bias:+.2f} ± {200 * (row.bias_se or 0):.2f}"
    cells = [_format_rate(row.false_positive_rate), _format_rate(row.coverage), bias]
    if with_power:
        cells.append(_format_rate(row.power))
    return [*cells, _format_rate(row.variance_removed)]


def _aa_footer(test: AaTest) -> str:
    simulation_error = 2 * (test.alpha * (1 - test.alpha) / test.splits) ** 0.5
    footer = (
        f"The false positive rate should be {format_percent(test.alpha)} and the confidence intervals' coverage "
        f"{format_percent(1 - test.alpha)}, give or take {format_percent(simulation_error)}. Bias is in percentage "
        "points of lift, ± two standard errors. With no true effect, a final analysis with the correction "
        f"`{test.method}` had a significant result in {format_percent(test.any_false_discovery)} of the splits"
    )
    if len(test.false_discoveries) > 1:
        footer += ": " + join_names(
            f"{name} metrics {format_percent(rate)}" for name, rate in test.false_discoveries.items()
        )
    return f"{footer}."


def power_text(analysis: PowerAnalysis) -> RenderableType:
    """Return each estimator's minimum detectable effect (MDE), and the units and days needed for the wanted lift."""
    is_one_sided = analysis.side == "one"
    lift = format_percent(abs(analysis.lift)) if is_one_sided else format_percent(analysis.lift, signed=True)
    columns = ["Mean", "MDE now", f"Units for {lift}", f"Days for {lift}"]
    cells = [
        [
            NO_VALUE if row.mean is None else format_number(row.mean),
            NO_VALUE if row.detectable_lift is None else format_percent(row.detectable_lift, signed=True),
            NO_VALUE if row.units_needed is None else f"{row.units_needed:,}",
            NO_VALUE if row.days_needed is None else f"{row.days_needed:,}",
        ]
        for row in analysis.estimators
    ]
    table = _estimator_table(analysis.estimators, [row.metric for row in analysis.estimators], columns, cells)
    headlines = [row for row in analysis.estimators if row.headline]
    main_rows = [row for row in headlines if row.role == "primary"] or headlines
    answers = [Text(escape_control_characters(_answer(analysis, row)), "bold") for row in main_rows[:MAX_ANSWERS]]
    return Group(*answers, Text(), _layout(analysis, _describe_units(analysis), table, _power_footer(analysis)))


def _answer(analysis: PowerAnalysis, row: PowerRow) -> str:
    """Return a sentence on the units and days that one metric needs."""
    if row.margin:
        aim = f"Showing that {row.metric} is at most {format_exact(100 * row.margin)}% worse, if it does not change,"
    else:
        aim = f"Detecting a lift of {format_percent(row.lift or analysis.lift, signed=True)} in {row.metric}"
    if row.units_needed is None:
        return f"{aim} cannot be planned. {row.reason}"
    need = pluralize(row.units_needed, "unit")
    if row.days_needed:
        need = f"{pluralize(row.days_needed, 'day')} ({need})"
    answer = f"{aim} takes {need}, for {format_exact(100 * analysis.power)}% power."
    if row.fixed_horizon_days and row.fixed_horizon_days < (row.days_needed or 0):
        days = pluralize(row.fixed_horizon_days, "day")
        return f"{answer} With an `end` after {days}, the final analysis has that power."
    return answer


def _power_footer(analysis: PowerAnalysis) -> str:
    test = "a sequential test" if analysis.always_valid else f"a {analysis.side}-sided test with no peeking"
    if analysis.group_sequential:
        test = "the final analysis of a group-sequential test"
    level = f"a significance level of {format_exact(100 * analysis.alpha)}%"
    if analysis.comparisons > 1:
        level += f", corrected for {analysis.comparisons} comparisons as if only one had an effect"
    has_margins = any(row.margin for row in analysis.estimators)
    margins = " For a primary metric with a `margin`, units and days are for non-inferiority." if has_margins else ""
    directions = " Except for guardrails, the lift is taken as an improvement." if analysis.side == "one" else ""
    return (
        "MDE is the minimum detectable effect with the units in this data. "
        f"All figures are for {format_exact(100 * analysis.power)}% power in {test}, at {level}. "
        f"Units are the total over all variants.{margins}{directions}"
    )


def _describe_units(plan: Plan) -> str:
    allocation = " / ".join(f"{100 * proportion:.3g}" for proportion in plan.shares.values())
    return f"{pluralize(plan.units, 'unit')}, split {allocation}"


def _format_rate(value: float | None) -> str:
    return NO_VALUE if value is None else f"{value:.1%}".replace("-", "−")


def _estimator_table(
    rows: Sequence[AaRow | PowerRow], names: list[str], columns: list[str], cells: Iterable[list[str]]
) -> RenderableType:
    """Return a table with a row for each metric and estimator, followed by the reasons for any missing values."""
    table = new_table(["Metric", "Estimator"], columns)
    metrics_by_reason: dict[str, list[str]] = {}
    for row, name, row_cells in zip(rows, names, cells, strict=True):
        estimator = estimator_label(row.estimator)
        if row.headline:
            estimator += " *"
        table.add_row(Text(escape_control_characters(name)), Text(estimator), *map(Text, row_cells))
        if row.reason:
            metrics_by_reason.setdefault(row.reason, []).append(row.metric)
    notes = [
        Text(escape_control_characters(f"{', '.join(dict.fromkeys(metrics))}: {reason}"), "dim")
        for reason, metrics in metrics_by_reason.items()
    ]
    return Group(table, *notes)


def _layout(plan: Plan, heading: str, table: RenderableType, footer: str) -> RenderableType:
    return Group(
        Text.assemble((escape_control_characters(plan.experiment), "bold"), f": {heading}\n"),
        table,
        Text(f"\n* The estimator that the scorecard uses. {footer}"),
        *(Text("\n") + check_line(check) for check in plan.checks if check.status != "pass"),
    )
