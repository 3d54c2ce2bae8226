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
    join_names,
    pluralize,
)
from liftsift.results.portfolio import Candidate, Outlook, PortfolioResults, ShippedTotal, Summary
from liftsift.tasks.publish.report import markdown
from liftsift.tasks.publish.report.labels import NO_VALUE
from liftsift.tasks.publish.report.sections.scorecard import format_lift, format_lift_interval
from liftsift.tasks.publish.report.terminal import check_line, new_table

# The terminal and the Markdown summary list only so many arms, and so many metrics' totals.
MAX_SUMMARY_ROWS = 10
DATE_LIMITS = {"since": "on or after", "until": "on or before"}
METHOD_LABELS = {
    "rbl": "Ranking by Lifts",
    "bh": "Benjamini–Hochberg",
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
    if not results.valid:
        return "See the failed checks for the reason."
    has_cost = has_values_for(results, "cost")
    if not summary.shipped:
        return f"No arm's gain is certain enough. {describe_limit(results)}"
    if summary.expected_profit is None:
        return describe_limit(results)
    profit = f"Together they are expected to add {format_amount(summary.expected_profit)} in profit"
    if not has_values_for(results, "profit"):
        profit += ", counting each test's control as earning 1"
    wasted = f"{format_amount(summary.expected_wasted_cost)} ({format_wasted_proportion(summary)})"
    if not has_cost:
        return f"{profit}. About {wasted} of them are expected to gain nothing."
    return (
        f"{profit}. Shipping them costs {format_amount(summary.cost)}, of which {wasted} "
        "is expected to go on changes that gain nothing."
    )


def describe_limit(results: PortfolioResults) -> str:
    limit = f"{format_exact(100 * results.summary.alpha)}%"
    if has_values_for(results, "cost"):
        return f"At most {limit} of the cost of shipping is expected to go on changes that gain nothing."
    return f"At most {limit} of the changes that ship are expected to gain nothing."


def describe_scope(results: PortfolioResults) -> str:
    """Return a sentence on the dates and tags that the portfolio is limited to, or nothing."""
    limits = [f"ended {words} {results.spec[key][:10]}" for key, words in DATE_LIMITS.items() if key in results.spec]
    if tags := results.spec.get("tags"):
        limits.append(f"are tagged {join_names(tags, joiner='or')}")
    return f"It has only the experiments that {join_names(limits)}." if limits else ""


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
        *(Text(escape_control_characters(scope)) for scope in [describe_scope(results)] if scope),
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
        "The totals below follow each experiment's recorded decision, or else its verdict. Winners are picked partly "
        "by luck (the winner's curse), so each total is corrected for that as a whole."
    )
    return [
        introduction,
        *(escape_control_characters(_describe_total(row)) for row in results.shipped[:MAX_SUMMARY_ROWS]),
    ]


def _describe_total(row: ShippedTotal) -> str:
    text = (
        f"{row.metric}: {format_lift(row.lift)} (95% CI {format_lift_interval(row.lift_low, row.lift_high)}) from "
        f"{pluralize(row.shipped, 'shipped change')}; observed {format_lift(row.naive_lift)}."
    )
    if row.holdout:
        interval = format_lift_interval(row.holdout_lift_low, row.holdout_lift_high)
        text += f" The holdout measured {format_lift(row.holdout_lift)} ({interval})."
    return text
