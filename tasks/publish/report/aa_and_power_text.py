"""The findings of `aa` and `power`, for a terminal."""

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
from liftsift.tasks.publish.report.sections.scorecard import NOTHING
from liftsift.tasks.publish.report.terminal import check_line, new_table


def aa_text(test: AaTest) -> RenderableType:
    several, injected = len(test.shares) > 2, f"a lift of {format_percent(test.lift, signed=True)}"
    columns = ["False positives", "Coverage", "Bias", *(["Power"] if test.lift else []), "Variance removed"]
    lines = [
        [
            _share(row.false_positive_rate),
            _share(row.coverage),
            NOTHING if row.bias is None else f"{100 * row.bias:+.2f} ± {200 * (row.bias_se or 0):.2f}",
            *([_share(row.power)] if test.lift else []),
            _share(row.variance_removed),
        ]
        for row in test.estimators
    ]
    names = [f"{row.metric} in {row.variant}" if several else row.metric for row in test.estimators]
    noise = 2 * (test.alpha * (1 - test.alpha) / test.splits) ** 0.5
    families = join_names(f"{name} metrics {format_percent(rate)}" for name, rate in test.false_discoveries.items())
    return _page(
        test,
        f"{pluralize(test.splits, 'random split')} of {_units(test)}, with {injected if test.lift else 'no effect'}",
        _table(test.estimators, names, columns, lines),
        f"False positives should be {format_percent(test.alpha)} and coverage {format_percent(1 - test.alpha)}, give "
        f"or take {format_percent(noise)}. Bias is in points of lift, with two standard errors. With no effect, "
        f"a final readout with `{test.method}` found anything in {format_percent(test.any_false_discovery)} of the "
        f"splits{f': {families}' * (len(test.false_discoveries) > 1)}.",
    )


def power_text(analysis: PowerAnalysis) -> RenderableType:
    lift = format_percent(analysis.lift, signed=True)
    lines = [
        [
            NOTHING if row.mean is None else format_number(row.mean),
            NOTHING if row.detectable_lift is None else format_percent(row.detectable_lift, signed=True),
            *(NOTHING if count is None else f"{count:,}" for count in (row.units_needed, row.days_needed)),
        ]
        for row in analysis.estimators
    ]
    columns = ["Mean", "Detectable now", f"Units for {lift}", f"Days for {lift}"]
    family = f" shared by {analysis.comparisons} comparisons, as if only one moved" if analysis.comparisons > 1 else ""
    test = (
        "in the always-valid test, at a" if analysis.always_valid else f"at a single look, with a {analysis.side}-sided"
    )
    return _page(
        analysis,
        _units(analysis),
        _table(analysis.estimators, [row.metric for row in analysis.estimators], columns, lines),
        f"For {format_exact(100 * analysis.power)}% power {test} level of "
        f"{format_exact(100 * analysis.alpha)}%{family}. Units are over all variants.",
    )


def _units(plan: Plan) -> str:
    return (
        f"{pluralize(plan.units, 'unit')}, split {' / '.join(f'{100 * share:.3g}' for share in plan.shares.values())}"
    )


def _share(value: float | None) -> str:
    return NOTHING if value is None else f"{value:.1%}".replace("-", "−")


def _table(
    rows: Sequence[AaRow | PowerRow], names: list[str], columns: list[str], lines: Iterable[list[str]]
) -> RenderableType:
    table = new_table(["Metric", "Estimator"], columns)
    reasons: dict[str, list[str]] = {}
    for row, name, cells in zip(rows, names, lines, strict=True):
        table.add_row(
            Text(escape_control_characters(name)), Text(row.estimator + " *" * row.headline), *map(Text, cells)
        )
        if row.reason:
            reasons.setdefault(row.reason, []).append(row.metric)
    notes = [
        Text(escape_control_characters(f"{', '.join(dict.fromkeys(metrics))}: {reason}"), "dim")
        for reason, metrics in reasons.items()
    ]
    return Group(table, *notes)


def _page(plan: Plan, heading: str, table: RenderableType, footer: str) -> RenderableType:
    return Group(
        Text.assemble((escape_control_characters(plan.experiment), "bold"), f": {heading}\n"),
        table,
        Text(f"\n* On the scorecard. {footer}"),
        *(Text("\n") + check_line(check) for check in plan.checks if check.status != "pass"),
    )
