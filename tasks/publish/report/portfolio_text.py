"""Describe a portfolio's results, for the report, the terminal and Prefect's artifacts."""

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
from liftsift.tasks.publish.report.labels import NO_VALUE
from liftsift.tasks.publish.report.terminal import check_line, new_table

# The terminal and the Markdown summary list only so many arms, and so many metrics' totals.
MAX_SUMMARY_ROWS = 10
METHOD_LABELS = {
    "rbl": "Ranking by Lifts",
    "bh": "Benjamini–Hochberg, weighted by cost",
    "uncorrected": "Uncorrected tests",
    "adaptive_bh": "Adaptive Benjamini–Hochberg",
    "sun_cai": "Sun and Cai",
    "bcds": "Basu, Cai, Das and Sun",
}


def headline(summary: Summary, valid: bool) -> str:
    if not valid:
        return "Invalid: no test can be ranked"
    shipped = f"{summary.shipped:,}" if summary.shipped else "none"
    return f"Ship {shipped} of {pluralize(summary.ranked, 'test')}"


def describe_outlook(results: PortfolioResults) -> str:
    """Return what shipping the selected arms is expected to earn and to waste."""
    summary = results.summary
    limit = f"{format_exact(100 * summary.alpha)}%"
    if not results.valid:
        return "See the failed checks for the reason."
    if not summary.shipped:
        return f"No arm's gain is certain enough to keep the expected waste within {limit} of the cost of shipping."
    if summary.expected_profit is None:
        return f"At most {limit} of the cost of shipping is expected to go on changes that gain nothing."
    profit = f"{format_amount(summary.expected_profit)} in profit"
    if not has_values_for(results, "profit"):
        profit += ", counting each test's control as earning 1"
    return (
        f"Together they are expected to add {profit}. Shipping them costs {format_amount(summary.cost)}, of which "
        f"{format_amount(summary.expected_wasted_cost)} ({format_wasted_proportion(summary)}) "
        "is expected to go on changes that gain nothing."
    )


def has_values_for(results: PortfolioResults, field: str) -> bool:
    """Return whether any arm has a `profit` or `cost`, whichever `field` names, other than the default of 1."""
    return any(getattr(row, field) not in (1, None) for row in results.ranking)


def format_amount(value: float | None) -> str:
    if value is None:
        return NO_VALUE
    return format_exact(value) if value.is_integer() else format_number(value, digits=3)


def format_wasted_proportion(row: Outlook) -> str:
    if row.expected_wasted_cost is None or not row.cost:
        return NO_VALUE
    return format_percent(row.expected_wasted_cost / row.cost)


def format_interval(row: ShippedTotal) -> str:
    return f"{format_percent(row.lift_low, signed=True)} to {format_percent(row.lift_high, signed=True)}"


def ranking_columns(results: PortfolioResults) -> list[str]:
    """Return the titles of the columns that `ranking_cells` fills."""
    if results.prior:
        return ["Observed lift", "Expected lift", "Chance of no gain", "Expected profit"]
    return ["Observed lift", "p-value"]


def ranking_cells(row: Candidate) -> list[str]:
    observed = NO_VALUE if row.lift is None else format_percent(row.lift, signed=True)
    if row.expected_lift is None or row.lfdr is None:
        return [observed, NO_VALUE if row.p_value is None else format_p_value(row.p_value)]
    return [observed, format_percent(row.expected_lift, signed=True), format_chance(row.lfdr), format_amount(row.value)]


def as_renderable(results: PortfolioResults) -> RenderableType:
    blocks: list[RenderableType] = [
        Text.assemble(
            (escape_control_characters(results.name), "bold"),
            f": a portfolio of {pluralize(results.summary.tests, 'test')}",
        ),
        *(Text("\n") + check_line(check) for check in results.checks if check.status != "pass"),
        Text(f"\n{headline(results.summary, results.valid)}", "bold"),
        Text(describe_outlook(results)),
    ]
    if results.summary.shipped:
        table = new_table(["#", "Test", "Arm"], ranking_columns(results))
        for cells in _top_rows(results):
            table.add_row(*(Text(escape_control_characters(cell)) for cell in cells))
        blocks.append(table)
    if note := _more_rows_note(results):
        blocks.append(Text(note, "dim"))
    if totals := _describe_shipped_totals(results):
        blocks += [Text(), *map(Text, totals)]
    return Group(*blocks)


def as_markdown(results: PortfolioResults, report: Path) -> str:
    blocks = [
        f"# {markdown.escape(results.name)}",
        f"**{headline(results.summary, results.valid)}.** {describe_outlook(results)}",
        *markdown.check_warnings(results.checks),
    ]
    if results.summary.shipped:
        blocks.append(markdown.table(["#", "Test", "Arm", *ranking_columns(results)], _top_rows(results)))
    if note := _more_rows_note(results):
        blocks.append(note)
    blocks += map(markdown.escape, _describe_shipped_totals(results))
    blocks.append(f"Report: {markdown.escape(str(report))}")
    return "\n\n".join(blocks) + "\n"


def _top_rows(results: PortfolioResults) -> list[list[str]]:
    top = results.ranking[:MAX_SUMMARY_ROWS]
    return [[str(row.order), row.test, row.arm, *ranking_cells(row)] for row in top if row.order]


def _more_rows_note(results: PortfolioResults) -> str | None:
    unlisted = results.summary.shipped - MAX_SUMMARY_ROWS
    return f"The table `ranking` lists {unlisted:,} more to ship." if unlisted > 0 else None


def _describe_shipped_totals(results: PortfolioResults) -> list[str]:
    if not results.shipped:
        return []
    introduction = (
        "Winners are picked partly by luck (the winner's curse), so the observed total lift of the changes that "
        "readouts say to ship is biased. Each total below is corrected for that as a whole."
    )
    totals = [
        f"{escape_control_characters(row.metric)}: {format_percent(row.lift, signed=True)} (95% CI "
        f"{format_interval(row)}) from {pluralize(row.shipped, 'shipped change')}; observed "
        f"{format_percent(row.naive_lift, signed=True)}."
        for row in results.shipped[:MAX_SUMMARY_ROWS]
    ]
    return [introduction, *totals]
