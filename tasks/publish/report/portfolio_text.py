"""A portfolio in words, for the report, the terminal and Prefect's artifacts."""

from pathlib import Path

from rich.console import Group, RenderableType
from rich.text import Text

from liftsift.formatting import (
    escape_control_characters,
    format_chance,
    format_exact,
    format_number,
    format_p_value,
    format_percent,
    pluralize,
)
from liftsift.results.portfolio import Candidate, Outlook, PortfolioResults, ShippedTotal, Summary
from liftsift.tasks.publish.report import markdown
from liftsift.tasks.publish.report.sections.scorecard import NOTHING
from liftsift.tasks.publish.report.terminal import check_line, new_table

LINES_IN_BRIEF = 10
METHODS = {
    "rbl": "Ranking by Lifts",
    "bh": "BH, weighted by cost",
    "uncorrected": "Uncorrected tests",
    "adaptive_bh": "Adaptive BH",
    "sun_cai": "Sun and Cai",
    "bcds": "Basu, Cai, Das and Sun",
}


def headline(summary: Summary, valid: bool) -> str:
    if not valid:
        return "Invalid: no test can be ranked"
    return f"Ship {f'{summary.shipped:,}' if summary.shipped else 'none'} of {pluralize(summary.ranked, 'test')}"


def outlook(results: PortfolioResults) -> str:
    summary, limit = results.summary, f"{format_exact(100 * results.summary.alpha)}%"
    if not results.valid:
        return "The checks say why."
    if not summary.shipped:
        return f"No arm is sure enough to gain, if at most {limit} of the cost may be wasted."
    if summary.expected_profit is None:
        return f"At most {limit} of their cost is expected to go on changes that gain nothing."
    profit = amount(summary.expected_profit)
    unit = "" if states(results, "profit") else ", if each test's control earns 1"
    return (
        f"Together they are expected to add {profit} in profit{unit}. Of their cost of {amount(summary.cost)}, "
        f"{amount(summary.expected_wasted_cost)} ({wasted_share(summary)}) "
        "is expected to go on changes that gain nothing."
    )


def states(results: PortfolioResults, stake: str) -> bool:
    return any(getattr(row, stake) not in (1, None) for row in results.ranking)


def amount(value: float | None) -> str:
    return NOTHING if value is None else format_exact(value) if value.is_integer() else format_number(value, digits=3)


def wasted_share(row: Outlook) -> str:
    return (
        NOTHING
        if row.expected_wasted_cost is None or not row.cost
        else format_percent(row.expected_wasted_cost / row.cost)
    )


def between(row: ShippedTotal) -> str:
    return f"{format_percent(row.lift_low, signed=True)} to {format_percent(row.lift_high, signed=True)}"


def _totals(results: PortfolioResults) -> list[str]:
    return [
        f"In {escape_control_characters(row.metric)}, the total of {pluralize(row.shipped, 'shipped change')} is "
        f"{format_percent(row.lift, signed=True)} ({between(row)}), corrected from "
        f"{format_percent(row.naive_lift, signed=True)}."
        for row in results.shipped[:LINES_IN_BRIEF]
    ]


def titles(results: PortfolioResults) -> list[str]:
    fitted = ["Expected lift", "Chance of no gain", "Expected profit"] if results.prior else ["p"]
    return ["Observed lift", *fitted]


def figures(row: Candidate) -> list[str]:
    observed = NOTHING if row.lift is None else format_percent(row.lift, signed=True)
    if row.expected_lift is None or row.lfdr is None:
        return [observed, NOTHING if row.p_value is None else format_p_value(row.p_value)]
    return [observed, format_percent(row.expected_lift, signed=True), format_chance(row.lfdr), amount(row.value)]


def as_renderable(results: PortfolioResults) -> RenderableType:
    table = new_table(["#", "Test", "Arm"], titles(results))
    for cells in _brief(results):
        table.add_row(*(Text(escape_control_characters(cell)) for cell in cells))
    return Group(
        Text.assemble((escape_control_characters(results.name), "bold"), ": a portfolio"),
        *(Text("\n") + check_line(check) for check in results.checks if check.status != "pass"),
        Text(f"\n{headline(results.summary, results.valid)}", "bold"),
        Text(outlook(results)),
        *([table] if results.summary.shipped else []),
        *(Text(line, "dim") for line in _rest(results)),
        *map(Text, _totals(results)),
    )


def as_markdown(results: PortfolioResults, report: Path) -> str:
    blocks = [
        f"# {markdown.escaped(results.name)}",
        f"**{headline(results.summary, results.valid)}.** {outlook(results)}",
        *markdown.doubts(results.checks),
        *([markdown.table(["#", "Test", "Arm", *titles(results)], _brief(results))] if results.summary.shipped else []),
        *_rest(results),
        *map(markdown.escaped, _totals(results)),
        f"Report: {markdown.escaped(str(report))}",
    ]
    return "\n\n".join(blocks) + "\n"


def _brief(results: PortfolioResults) -> list[list[str]]:
    return [[str(row.order), row.test, row.arm, *figures(row)] for row in results.ranking[:LINES_IN_BRIEF] if row.order]


def _rest(results: PortfolioResults) -> list[str]:
    more = results.summary.shipped - LINES_IN_BRIEF
    return [f"And {more:,} more, in the table `ranking`."] if more > 0 else []
