"""Decides what in a readout deserves an alert, and writes the text of each alert."""

import json
from collections.abc import Iterator
from datetime import datetime
from textwrap import shorten

from liftsift.formatting import escape_control_characters, join_names
from liftsift.results import Results
from liftsift.results.alert_state import Alert
from liftsift.spec.alerts import Kind
from liftsift.tasks.decide.metric_status import classify_movement
from liftsift.tasks.publish.report.html_pages import format_timestamp
from liftsift.tasks.publish.report.sections.best_variant import describe_ranking
from liftsift.tasks.publish.report.sections.interactions import summarise_interactions
from liftsift.tasks.publish.report.sections.scorecard import (
    Scorecard,
    ScorecardLine,
    build_scorecards,
    confidence_level,
)

# The fields of an effect that an alert about a metric carries for programs to read.
EFFECT_FIELDS = {"metric", "variant", "effect", "ci_low", "ci_high", "lift", "lift_low", "lift_high"}
PRIMARY_FINDINGS = {
    "better": "significantly better",
    "worse": "significantly worse",
    "non_inferior": "within its non-inferiority margin",
}
MAX_WARNING_LENGTH, MAX_WARNINGS, MAX_EXPLAINED_VERDICTS = 300, 5, 3


def find_alerts(results: Results, context: str) -> list[Alert]:
    """Return a readout's alerts: failed checks, stale data and, if the data is valid, the findings for each variant.

    An interim analysis alerts on single metrics, which is safe because its tests are sequential. A final analysis
    alerts its verdicts instead. `context` is the text that follows each alert.
    """
    alerts = []
    for check in results.checks:
        if check.status == "fail":
            text = f"The data failed the {check.name} check, so the results cannot be trusted. {check.message}"
            alerts.append(_make_alert("invalid", [check.name], [text], check=check.name))
    for check in results.checks:
        if check.name == "freshness" and check.status == "warn":
            alerts.append(_make_alert("stale", [], [f"The data is stale. {check.message}"]))
    if results.valid:
        for card in build_scorecards(results):
            if results.look == "final":
                alerts.append(_make_verdict_alert(results, card))
            else:
                alerts += [*_find_metric_alerts(results, card), *_find_variant_alerts(card)]
    # If there are too many to list, these are the ones to leave out.
    alerts.sort(key=lambda alert: alert.kind == "significant")
    total_units = sum(variant.units for variant in results.variants)
    shared_facts = {"as_of": results.as_of.isoformat(), "look": results.look, "units": total_units}
    return [alert.model_copy(update={"facts": alert.facts | shared_facts, "context": context}) for alert in alerts]


def summarize_readout(results: Results) -> str:
    """Return the context that follows a readout's alerts: verdicts so far, data-quality warnings and sample sizes."""
    lines = [ranking] if (ranking := describe_ranking(results)) else []
    if results.valid and results.look == "interim":
        lines += _describe_verdicts(build_scorecards(results))
    lines += filter(None, [summarise_interactions(results)])
    warnings = [check for check in results.checks if check.status == "warn"]
    for check in warnings[:MAX_WARNINGS]:
        lines.append(f"Warning from the {check.name} check: {shorten(check.message, MAX_WARNING_LENGTH)}")
    if len(warnings) > MAX_WARNINGS:
        lines.append(
            f"The report also has warnings from: {', '.join(check.name for check in warnings[MAX_WARNINGS:])}."
        )
    sample_sizes = join_names((f"{variant.units:,} in {variant.variant}" for variant in results.variants), most=8)
    lines.append(
        f"{results.look.capitalize()} analysis, as of {format_timestamp(results.as_of)}. Units: {sample_sizes}."
    )
    return "\n".join(map(escape_control_characters, lines))


def _describe_verdicts(cards: list[Scorecard]) -> Iterator[str]:
    """Yield each variant's verdict and its reason or, if there are many, the variants that have each verdict."""
    if len(cards) > MAX_EXPLAINED_VERDICTS:
        for verdict in dict.fromkeys(card.verdict for card in cards):
            variants = join_names(card.decision.variant for card in cards if card.verdict == verdict)
            yield f"Verdict so far for {variants}: {verdict.lower()}."
        return
    for card in cards:
        for_variant = f" for {card.decision.variant}" if len(cards) > 1 else ""
        yield f"Verdict so far{for_variant}: {card.verdict.lower()}. {card.decision.why}"


def describe_time(time: datetime) -> str:
    """Return the sentence that says when a failure or a recovery was noticed."""
    return f"liftsift noticed this at {format_timestamp(time)}."


def make_failure_alert(message: str, time: datetime, *, is_service: bool) -> Alert:
    """Return the alert for a failed readout or, with `is_service`, for a failure of `serve` or the sweep itself."""
    alert = _make_alert("failed", [], [message if is_service else f"The readout failed: {message}"])
    return alert.model_copy(update={"context": describe_time(time)})


def make_recovery_alert(problem_key: str, context: str, *, is_service: bool, has_run: bool) -> Alert:
    """Return the alert that says a problem has ended, given the key of the alert that reported the problem.

    `has_run` says that a successful readout ended it. Otherwise a failure ended because its spec was corrected.
    `is_service` says that the problem was with `serve` or the sweep, and not with one experiment.
    """
    kind, *details = json.loads(problem_key)
    facts: dict[str, str | int | float | None] = {"from": kind}
    if kind == "invalid":
        facts["check"] = details[0]
        news = f"the {details[0]} check passes again"
    elif kind == "stale":
        news = "the data is fresh again"
    elif is_service:
        news = "liftsift runs again"
    elif has_run:
        news = "the readout runs again"
    else:
        news = "the spec is valid again"
    key = json.dumps(["over", kind, *details])
    return Alert(key=key, kind=kind, text=f"Recovered: {news}.", facts=facts, context=context, over=True)


def contradicts(key: str, earlier_key: str) -> bool:
    """Return whether an alert overturns an earlier one: with another verdict, direction or best variant."""
    match json.loads(key), json.loads(earlier_key):
        case ["final", variant, verdict], ["final", earlier_variant, earlier_verdict]:
            return bool(variant == earlier_variant and verdict != earlier_verdict)
        case ["significant", variant, "best"], ["significant", earlier_variant, "best"]:
            return bool(variant != earlier_variant)
        case ["significant", metric, variant, finding, *_], [
            "significant",
            earlier_metric,
            earlier_variant,
            earlier,
            *_,
        ]:
            return (metric, variant) == (earlier_metric, earlier_variant) and (finding == "worse") != (
                earlier == "worse"
            )
    return False


def _find_metric_alerts(results: Results, card: Scorecard) -> Iterator[Alert]:
    """Yield an alert for each of a variant's significant primary metrics and breached guardrails.

    A significant metric has a different key while the verdict is withheld, so it is alerted again once it stands.
    """
    variant, verdict = card.decision.variant, card.decision.verdict
    for line in card.lines:
        metric, direction = line.metric, classify_movement(line.row)
        facts = line.row.model_dump(include=EFFECT_FIELDS)
        finding: str = direction
        if metric.margin and direction != "better":
            finding = {"holds": "non_inferior", "breached": "worse"}.get(line.guardrail_status or "", "unclear")
        if metric.role == "primary" and finding in PRIMARY_FINDINGS:
            key_parts = [metric.metric, variant, finding]
            text = f"{metric.title} is {PRIMARY_FINDINGS[finding]} in {variant}: {_describe_change(results, line)}."
            if card.decision.withheld:
                key_parts.append("withheld")
                text = f"The verdict is withheld, so do not act on this yet. At face value, {text}"
            yield _make_alert("significant", key_parts, [text], **facts, verdict=verdict)
        elif line.guardrail_status == "breached":
            text = f"Variant {variant} breaches the guardrail on {metric.title}: {_describe_change(results, line)}."
            yield _make_alert("guardrail", [metric.metric, variant], [text], **facts, verdict=verdict)


def _find_variant_alerts(card: Scorecard) -> Iterator[Alert]:
    """Yield an alert if a running variant has become futile, or the best of several that can ship."""
    decision = card.decision
    variant, verdict = decision.variant, decision.verdict
    if decision.futile and verdict == "keep_running":
        text = f"Variant {variant} is futile: it is unlikely ever to ship. Consider stopping it."
        yield _make_alert("futile", [variant], [text], variant=variant, verdict=verdict)
    if decision.rank == "best" and verdict == "ship":
        text = f"Variant {variant} is now the best of the treatments."
        yield _make_alert("significant", [variant, "best"], [text], variant=variant, verdict=verdict, rank="best")


def _make_verdict_alert(results: Results, card: Scorecard) -> Alert:
    """Return the alert with a variant's final verdict, its primary metrics, and any guardrail not shown to hold."""
    variant, verdict = card.decision.variant, card.decision.verdict
    lines = [f"Final verdict on {variant}: {card.verdict.lower()}. {card.decision.why}"]
    lines += [
        f"- {line.metric.title}: {_describe_change(results, line)}"
        for line in card.lines
        if line.metric.role == "primary" or line.guardrail_status not in (None, "holds")
    ]
    rank = {"rank": card.decision.rank} if card.decision.rank else {}
    return _make_alert("final", [variant, verdict], lines, variant=variant, verdict=verdict, **rank)


def _describe_change(results: Results, line: ScorecardLine) -> str:
    """Format a metric's change with its confidence interval: "+4.2% (95% confidence interval +1.0% to +7.5%)"."""
    if line.row.ci_low is None:
        return f"{line.change}, with no confidence interval"
    return f"{line.change} ({confidence_level(results)} confidence interval {line.interval})"


def _make_alert(kind: Kind, key_parts: list[str], lines: list[str], **facts: str | float | None) -> Alert:
    """Build an alert whose key, made of its kind and `key_parts`, identifies the finding from run to run.

    Control characters are escaped, so that a metric or variant name cannot start a line of its own.
    """
    return Alert(
        key=json.dumps([kind, *key_parts]),
        kind=kind,
        text="\n".join(map(escape_control_characters, lines)),
        facts=facts,
    )
