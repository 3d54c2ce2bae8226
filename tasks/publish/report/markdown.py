"""Format the verdicts and scorecards as Markdown, for Prefect's artifacts."""

import re
from pathlib import Path

from liftsift.formatting import escape_control_characters
from liftsift.results import Check, Results
from liftsift.tasks.publish.report.html_pages import format_timestamp
from liftsift.tasks.publish.report.labels import analysis_label, check_heading
from liftsift.tasks.publish.report.sections.best_variant import describe_ranking
from liftsift.tasks.publish.report.sections.interactions import summarise_interactions
from liftsift.tasks.publish.report.sections.scorecard import Scorecard, build_scorecards, confidence_level, filter_notes


def as_markdown(results: Results, report: Path) -> str:
    cards = build_scorecards(results)
    analysis = analysis_label(results.look).capitalize()
    blocks = [
        f"# {escape(results.experiment)}",
        f"{analysis}, as of {format_timestamp(results.as_of)}. Control is {escape(results.control)}.",
    ]
    blocks += map(escape, filter_notes(results))
    if results.description:
        blocks.append(escape(results.description))
    if ranking := describe_ranking(results):
        blocks.append(f"**{escape(ranking)}**")
    blocks += [f"**{card.verdict}: {escape(card.decision.variant)}.** {escape(card.decision.why)}" for card in cards]
    blocks += check_warnings(results.checks)
    if notice := summarise_interactions(results):
        blocks.append(f"> {escape(notice)}")
    for card in cards:
        blocks += [f"## {escape(card.decision.variant)}", _scorecard_table(card, results)]
    blocks.append(f"Report: {escape(str(report))}")
    return "\n\n".join(blocks) + "\n"


def check_warnings(checks: list[Check]) -> list[str]:
    """Return a block quote for each check that warned or failed."""
    return [
        f"> **{escape(check_heading(check))}.** {escape(check.message)}" for check in checks if check.status != "pass"
    ]


def table(titles: list[str], rows: list[list[str]]) -> str:
    lines = [titles, ["---"] * len(titles), *([escape(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _scorecard_table(card: Scorecard, results: Results) -> str:
    rows = []
    for line in card.lines:
        result = f"{line.result}; {line.guardrail_label}" if line.guardrail_label else line.result
        result = ". ".join(filter(None, (result, line.sample_sizes, line.note)))
        rows.append([line.metric.title, line.control, line.treatment, line.change, line.interval, line.q_value, result])
    interval = f"{confidence_level(results)} CI"
    return table(["Metric", "Control", "Variant", "Change", interval, "q-value", "Result"], rows)


def escape(text: str) -> str:
    """Replace Markdown's special characters with character references, so that no text starts a link, tag or cell."""
    return re.sub(
        r"[\\`*_\[\]<>|&~#!$:@]", lambda match: f"&#{ord(match[0])};", escape_control_characters(" ".join(text.split()))
    )
