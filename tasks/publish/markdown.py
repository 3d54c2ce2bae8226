"""The scorecard as Markdown, for Prefect's artifacts."""

import re
from pathlib import Path

from liftsift.formats import printable
from liftsift.results import Results
from liftsift.tasks.publish.pages import moment_text
from liftsift.tasks.publish.scorecard import Card, coverage, scorecard


def as_markdown(results: Results, report: Path) -> str:
    cards = scorecard(results)
    blocks = [
        f"# {_text(results.experiment)}",
        f"{results.look.capitalize()} look, as of {moment_text(results.as_of)}. Control is {_text(results.control)}.",
        *([_text(results.description)] if results.description else []),
        *(f"**{card.verdict}: {_text(card.decision.variant)}.** {_text(card.decision.why)}" for card in cards),
        *(
            f"> **{'Failed' if check.status == 'fail' else 'Warning'}: {_text(check.name)}.** {_text(check.message)}"
            for check in results.checks
            if check.status != "pass"
        ),
        *(block for card in cards for block in (f"## {_text(card.decision.variant)}", _table(card, results))),
        f"Report: {_text(str(report))}",
    ]
    return "\n\n".join(blocks) + "\n"


def _table(card: Card, results: Results) -> str:
    rows = [["Metric", "Control", "Variant", "Change", f"{coverage(results)} interval", "q", "Result"], ["---"] * 7]
    for line in card.lines:
        result = ", ".join(filter(None, (line.result, line.guardrail))) + (f". {line.note}" if line.note else "")
        cells = (line.metric.metric, line.control, line.treatment, line.change, line.interval, line.q_value, result)
        rows.append([_text(cell) for cell in cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _text(text: str) -> str:
    """Character references cannot start a link, an image, a tag or a table cell."""
    return re.sub(r"[\\`*_\[\]<>|&~#!$:@]", lambda match: f"&#{ord(match[0])};", printable(" ".join(text.split())))
