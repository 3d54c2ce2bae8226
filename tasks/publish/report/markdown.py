"""The scorecard as Markdown, for Prefect's artifacts."""

import re
from pathlib import Path

from liftsift.formatting import escape_control_characters
from liftsift.results import Check, Results
from liftsift.tasks.publish.report.html_pages import moment_text
from liftsift.tasks.publish.report.sections.scorecard import Card, coverage, scorecard


def as_markdown(results: Results, report: Path) -> str:
    cards = scorecard(results)
    blocks = [
        f"# {escaped(results.experiment)}",
        f"{results.look.capitalize()} look, as of {moment_text(results.as_of)}. Control is {escaped(results.control)}.",
        *([escaped(results.description)] if results.description else []),
        *(f"**{card.verdict}: {escaped(card.decision.variant)}.** {escaped(card.decision.why)}" for card in cards),
        *doubts(results.checks),
        *(block for card in cards for block in (f"## {escaped(card.decision.variant)}", _table(card, results))),
        f"Report: {escaped(str(report))}",
    ]
    return "\n\n".join(blocks) + "\n"


def doubts(checks: list[Check]) -> list[str]:
    return [
        f"> **{'Failed' if check.status == 'fail' else 'Warning'}: {escaped(check.name)}.** {escaped(check.message)}"
        for check in checks
        if check.status != "pass"
    ]


def table(titles: list[str], rows: list[list[str]]) -> str:
    lines = [titles, ["---"] * len(titles), *([escaped(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _table(card: Card, results: Results) -> str:
    rows = []
    for line in card.lines:
        result = ", ".join(filter(None, (line.result, line.guardrail))) + "".join(
            f". {each}" for each in (line.fewer, line.note) if each
        )
        rows.append([line.metric.title, line.control, line.treatment, line.change, line.interval, line.q_value, result])
    return table(["Metric", "Control", "Variant", "Change", f"{coverage(results)} interval", "q", "Result"], rows)


def escaped(text: str) -> str:
    """Character references cannot start a link, an image, a tag or a table cell."""
    return re.sub(
        r"[\\`*_\[\]<>|&~#!$:@]", lambda match: f"&#{ord(match[0])};", escape_control_characters(" ".join(text.split()))
    )
