"""What in a readout is worth an alert."""

import json
from collections.abc import Iterator
from datetime import datetime
from textwrap import shorten

from liftsift.formatting import listing, printable
from liftsift.results import Results
from liftsift.results.alert_state import Alert
from liftsift.spec.alerts import Kind
from liftsift.tasks.decide.metric_status import movement
from liftsift.tasks.publish.report.html_pages import moment_text
from liftsift.tasks.publish.report.sections.scorecard import Card, Line, coverage, scorecard

FACTS = {"metric", "variant", "effect", "ci_low", "ci_high", "lift", "lift_low", "lift_high"}
RECOVERIES = {"stale": "the data is fresh again", "invalid": "the check {} passes again"}
LONGEST_DOUBT, MOST_DOUBTS = 300, 5


def findings(results: Results, context: str) -> list[Alert]:
    """Alerts on single metrics rest on always-valid evidence. A final look gives its verdicts instead."""
    alerts = [
        _alert(
            "invalid", [check.name], [f"The data failed validation. {check.name}: {check.message}"], check=check.name
        )
        for check in results.checks
        if check.status == "fail"
    ]
    alerts += [
        _alert("stale", [], [f"The data is stale. {check.message}"])
        for check in results.checks
        if check.name == "freshness" and check.status == "warn"
    ]
    for card in scorecard(results) if results.valid else ():
        alerts += [_verdict(results, card)] if results.look == "final" else _movements(results, card)
    shared = {"as_of": results.as_of.isoformat(), "look": results.look, "units": sum(v.units for v in results.variants)}
    return [each.model_copy(update={"facts": each.facts | shared, "context": context}) for each in alerts]


def context_of(results: Results) -> str:
    """What a reader needs in order to act on any alert from this readout."""
    several = len(results.decisions) > 1
    lines = [
        f"Verdict so far: {card.verdict.lower()}{f', for {card.decision.variant}' * several}. {card.decision.why}"
        for card in (scorecard(results) if results.valid and results.look == "interim" else ())
    ]
    doubts = [check for check in results.checks if check.status == "warn"]
    lines += [f"Doubt, {check.name}: {shorten(check.message, LONGEST_DOUBT)}" for check in doubts[:MOST_DOUBTS]]
    lines += [f"More doubts: {', '.join(check.name for check in doubts[MOST_DOUBTS:])}."] * (len(doubts) > MOST_DOUBTS)
    units = listing((f"{each.units:,} in {each.variant}" for each in results.variants), most=8)
    lines.append(f"{results.look.capitalize()} look, as of {moment_text(results.as_of)}. Units: {units}.")
    return "\n".join(map(printable, lines))


def failure(message: str, at: datetime, *, of_service: bool) -> Alert:
    alert = _alert("failed", [], [message if of_service else f"The readout failed: {message}"])
    return alert.model_copy(update={"context": f"That was at {moment_text(at)}."})


def recovery(key: str, context: str, *, of_service: bool, has_run: bool) -> Alert:
    """The end of the trouble that has this key."""
    kind, *about = json.loads(key)
    mended = "liftsift runs again" if of_service else "the readout runs again" if has_run else "the spec is sound again"
    text = f"Recovered: {RECOVERIES.get(kind, mended).format(*about)}."
    facts: dict[str, str | int | float | None] = {"from": kind, **dict(zip(["check"], about, strict=False))}
    return Alert(key=json.dumps(["over", kind, *about]), kind=kind, text=text, facts=facts, context=context, over=True)


def _movements(results: Results, card: Card) -> Iterator[Alert]:
    """A finding that was told while its verdict was withheld is told again once that stands."""
    variant, verdict, held = card.decision.variant, card.decision.verdict, ["withheld"] * bool(card.decision.withheld)
    for line in card.lines:
        name, facts, moved = line.metric.metric, line.row.model_dump(include=FACTS), movement(line.row)
        if line.metric.role == "primary" and moved in ("better", "worse"):
            text = f"{line.metric.title} is significantly {moved} in {variant}: {_size(results, line)}."
            yield _alert("significant", [name, variant, moved, *held], [text], **facts, verdict=verdict)
        elif line.guardrail == "guardrail breached":
            text = f"{variant} breaches the guardrail on {line.metric.title}: {_size(results, line)}."
            yield _alert("guardrail", [name, variant], [text], **facts, verdict=verdict)


def _verdict(results: Results, card: Card) -> Alert:
    variant, verdict = card.decision.variant, card.decision.verdict
    lines = [f"Final verdict on {variant}: {card.verdict.lower()}. {card.decision.why}"]
    lines += [
        f"- {line.metric.title}: {_size(results, line)}"
        for line in card.lines
        if line.metric.role == "primary" or line.guardrail not in (None, "guardrail holds")
    ]
    return _alert("final", [variant, verdict], lines, variant=variant, verdict=verdict)


def _size(results: Results, line: Line) -> str:
    if line.row.ci_low is None:
        return f"{line.change}, with no interval"
    return f"{line.change} ({coverage(results)} interval {line.interval})"


def _alert(kind: Kind, about: list[str], lines: list[str], **facts: str | float | None) -> Alert:
    """No name can start a line of its own."""
    return Alert(key=json.dumps([kind, *about]), kind=kind, text="\n".join(map(printable, lines)), facts=facts)
