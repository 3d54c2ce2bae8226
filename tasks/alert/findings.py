"""What in a readout is worth an alert."""

import json
from collections.abc import Iterator

from liftsift.results import Results
from liftsift.results.alert_files import Alert
from liftsift.spec.alerts import Kind
from liftsift.tasks.publish.report.scorecard import Card, Line, coverage, scorecard
from liftsift.tasks.test.standing import movement

FACTS = {"metric", "variant", "effect", "ci_low", "ci_high", "lift", "lift_low", "lift_high"}


def findings(results: Results) -> list[Alert]:
    """Alerts on single metrics rest on always-valid evidence. A final look gives its verdicts instead."""
    alerts = [
        _alert("invalid", [check.name], f"The data failed validation. {check.name}: {check.message}", check=check.name)
        for check in results.checks
        if check.status == "fail"
    ]
    alerts += [
        _alert("stale", [], f"The data is stale. {check.message}")
        for check in results.checks
        if check.name == "freshness" and check.status == "warn"
    ]
    for card in scorecard(results) if results.valid else ():
        alerts += [_verdict(results, card)] if results.look == "final" else _movements(results, card)
    return alerts


def _movements(results: Results, card: Card) -> Iterator[Alert]:
    """A finding that was told while its verdict was withheld is told again once that stands."""
    variant, verdict, held = card.decision.variant, card.decision.verdict, ["withheld"] * bool(card.decision.withheld)
    so_far = f"\nVerdict so far: {card.verdict.lower()}. {card.decision.why}" if verdict == "ship" or held else ""
    for line in card.lines:
        name, facts, moved = line.metric.metric, line.row.model_dump(include=FACTS), movement(line.row)
        if line.metric.role == "primary" and moved in ("better", "worse"):
            text = f"{name} is significantly {moved} in {variant}: {_size(results, line)}.{so_far}"
            yield _alert("significant", [name, variant, moved, *held], text, **facts, verdict=verdict)
        elif line.guardrail == "guardrail breached":
            text = f"{variant} breaches the guardrail on {name}: {_size(results, line)}.{so_far}"
            yield _alert("guardrail", [name, variant], text, **facts, verdict=verdict)


def _verdict(results: Results, card: Card) -> Alert:
    variant, verdict = card.decision.variant, card.decision.verdict
    lines = [f"Final verdict on {variant}: {card.verdict.lower()}. {card.decision.why}"]
    lines += [
        f"- {line.metric.metric}: {_size(results, line)}"
        for line in card.lines
        if line.metric.role == "primary" or line.guardrail not in (None, "guardrail holds")
    ]
    return _alert("final", [variant, verdict], "\n".join(lines), variant=variant, verdict=verdict)


def _size(results: Results, line: Line) -> str:
    if line.row.ci_low is None:
        return f"{line.change}, with no interval"
    return f"{line.change} ({coverage(results)} interval {line.interval})"


def _alert(kind: Kind, about: list[str], text: str, **facts: str | float | None) -> Alert:
    return Alert(key=json.dumps([kind, *about]), kind=kind, text=text, facts=facts)
