"""Build each variant's scorecard as words and rounded numbers, shared by the report, terminal, Markdown and alerts."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal, NamedTuple

from liftsift.formatting import (
    format_amount,
    format_exact,
    format_number,
    format_p_statement,
    format_p_value,
    format_percent,
    join_names,
    pluralize,
    quote,
)
from liftsift.results import Check, Decision, Effect, MetricInfo, Results, Verdict
from liftsift.results.breakdowns import BreakdownRow
from liftsift.tasks.decide.metric_status import (
    GuardrailStatus,
    Movement,
    classify_movement,
    guardrail_status,
    has_limit,
)
from liftsift.tasks.publish.report.labels import NO_VALUE

Tone = Literal["good", "bad", "caution", "neutral"]
"""How a result is coloured. Each tone is also a class in the style sheet."""


class Label(NamedTuple):
    text: str
    tone: Tone


class FormattedChange(NamedTuple):
    estimate: str
    interval: str


VERDICT_LABELS: dict[Verdict, Label] = {
    "ship": Label("Ship", "good"),
    "do_not_ship": Label("Do not ship", "bad"),
    "keep_running": Label("Keep running", "caution"),
    "inconclusive": Label("Inconclusive", "neutral"),
    "invalid": Label("Invalid", "bad"),
}
MOVEMENT_LABELS: dict[Movement, Label] = {
    "better": Label("Better", "good"),
    "worse": Label("Worse", "bad"),
    "unclear": Label("No significant change", "neutral"),
    "untested": Label("Not tested", "neutral"),
}
GUARDRAIL_LABELS: dict[GuardrailStatus, str] = {
    "holds": "within the guardrail's limit",
    "breached": "past the guardrail's limit",
    "open": "may be past the guardrail's limit",
}
MARGIN_LABELS: dict[GuardrailStatus, str] = {
    "holds": "within the margin",
    "breached": "past the margin",
    "open": "may be past the margin",
}
SPECIAL_TEST_NOTES = {
    "saddlepoint": "the values are skewed and the variants differ in size, so a saddlepoint test is used",
    "pooled": "the values are skewed and the variants differ in size, so confidence intervals are widened",
    "exact": "almost no units, or almost all, have the event, so Fisher's exact test is used",
}
ROLE_ORDER = ("primary", "guardrail", "secondary")


@dataclass(frozen=True)
class ScorecardLine:
    """One metric in one variant. `row` is its headline effect, with the confidence interval that is displayed."""

    metric: MetricInfo
    row: Effect
    sample_sizes: str | None
    """The numbers of units that the metric covers, if those are not all of the variants' units."""
    control: str
    treatment: str
    change: str
    """The lift, or the absolute effect if only that has a confidence interval. `interval` is on the same scale."""
    interval: str
    q_value: str
    result: str
    tone: Tone
    guardrail_status: GuardrailStatus | None
    note: str | None

    @property
    def guardrail_label(self) -> str | None:
        labels = GUARDRAIL_LABELS if self.metric.role == "guardrail" else MARGIN_LABELS
        return labels[self.guardrail_status] if self.guardrail_status else None


@dataclass(frozen=True)
class Scorecard:
    """One treatment variant's verdict, with a line for each metric."""

    decision: Decision
    verdict: str
    tone: Tone
    sample_sizes: str
    lines: list[ScorecardLine]


def build_scorecards(results: Results) -> list[Scorecard]:
    headlines = {(row.variant, row.metric): row for row in results.effects if row.headline}
    metrics = sort_by_role(results.metrics)
    units = {variant.variant: variant.units for variant in results.variants}
    cards = []
    for decision in results.decisions:
        label = verdict_label(decision, results.look)
        sample_sizes = _format_sample_sizes(units[decision.variant], units[results.control])
        lines = [_build_line(results, metric, headlines[decision.variant, metric.metric]) for metric in metrics]
        cards.append(Scorecard(decision, label.text, label.tone, sample_sizes, lines))
    return cards


def sort_by_role(metrics: list[MetricInfo]) -> list[MetricInfo]:
    return sorted(metrics, key=lambda metric: ROLE_ORDER.index(metric.role))


def verdict_label(decision: Decision, look: str) -> Label:
    label = VERDICT_LABELS[decision.verdict]
    if decision.futile and decision.verdict == "keep_running":
        return Label("Futile", "neutral")
    if decision.verdict == "ship" and look == "interim":
        return Label(f"{label.text} (provisional)", label.tone)
    return label


def checks_to_highlight(checks: list[Check]) -> list[Check]:
    """Return the checks that failed, then those that warned.

    A warning that the traffic split changed over time stands in for the SRM warning, which follows from it.
    """
    statuses = {check.name: check.status for check in checks}
    problems = [check for check in checks if check.status != "pass"]
    if statuses.get("allocation_change") == "warn":
        problems = [check for check in problems if (check.name, check.status) != ("sample_ratio", "warn")]
    return sorted(problems, key=lambda check: check.status != "fail")


def filter_notes(results: Results) -> list[str]:
    """Return a sentence for each filter that leaves units out of the analysis."""
    source = results.spec.get("units") or results.spec.get("totals") or {}
    notes = [
        f"Only units that pass the filter {quote(source.get('where'))} are included: "
        f"{each.rows_kept:,} of {pluralize(each.rows, 'row')}."
        for each in results.inputs
        if each.rows_kept is not None and each.rows_kept < each.rows
    ]
    if without := source.get("without"):
        notes.append(f"Units with a row that passes the filter {quote(without)} are left out.")
    return notes


def method_notes(results: Results) -> list[str]:
    """Return the scorecard's footnotes: what its results are corrected for, and any special tests that were used."""
    notes = []
    if results.valid and results.withheld_variants:
        notes.append('"Withheld" marks a significant change that cannot be relied on, for the reason in the verdict.')
    if corrections := _corrections(results):
        notes.append(f"Confidence intervals and results are corrected for {join_names(corrections)}.")
    if strata := results.spec.get("units", {}).get("strata"):
        listed = join_names(map(quote, strata))
        notes.append(f"Variants are compared within each value of {listed}, so their means are for the same mix.")
    if results.phases > 1:
        notes.append("Variants are compared within each ramp phase, so their means are for the same mix of phases.")
    headlines = [row for row in results.effects if row.headline]
    if any(row.harm_p_value is not None for row in headlines):
        notes.append("Each guardrail has its own test for harm.")
    titles = {metric.metric: metric.title for metric in results.metrics}
    for test, explanation in SPECIAL_TEST_NOTES.items():
        if names := dict.fromkeys(titles[row.metric] for row in headlines if row.test == test):
            notes.append(f"For {join_names(names)}, {explanation}.")
    return notes


def _corrections(results: Results) -> list[str]:
    """Return phrases such as "4 primary comparisons", with the primary metrics' family first."""
    sizes = Counter(hypothesis.family for hypothesis in results.family if results.testing.method != "none")
    phrases = [
        f"{sizes[family]} comparisons" if family == "all" else f"{sizes[family]} {family} comparisons"
        for family in sorted(sizes, key=lambda family: family != "primary")
        if family and sizes[family] > 1
    ]
    if results.is_sequential:
        phrases.append("peeking (sequential testing)")
    return phrases


def confidence_level(results: Results) -> str:
    """Return text such as "95%"."""
    return f"{format_exact(round(100 * (1 - results.alpha), 6))}%"


def format_mean(value: float | None, metric: MetricInfo, se: float | None = None) -> str:
    """Format a mean, with enough digits to show a difference of one standard error."""
    if value is None:
        return NO_VALUE
    digits = 4
    while se and digits < 15 and abs(value) / 10 ** (digits - 1) > 10 * se:
        digits += 1
    if metric.proportion:
        return f"{format_number(100 * value, digits=digits)}%"
    return format_amount(value, metric.short_unit, digits=digits)


def format_effect(value: float | None, metric: MetricInfo) -> str:
    """Format an absolute effect: in percentage points for a percentage, and otherwise in the metric's unit."""
    if value is None:
        return NO_VALUE
    if metric.proportion or metric.unit == "%":
        return f"{format_number(100 * value if metric.proportion else value, digits=3, signed=True)} pt"
    return format_amount(value, metric.short_unit, digits=3, signed=True)


def format_lift(value: float | None) -> str:
    return NO_VALUE if value is None else format_percent(value, signed=True)


def describe_effect(effect: float | None, metric: MetricInfo) -> str:
    """Return an absolute effect in words, such as "€0.77 more per customer"."""
    if effect is None:
        return ""
    if effect == 0:
        return "no difference"
    if metric.proportion or metric.unit == "%":
        points = abs(100 * effect if metric.proportion else effect)
        return f"{format_number(points, digits=2)} points {'higher' if effect > 0 else 'lower'}"
    size = format_amount(abs(effect), metric.unit, digits=2)
    if metric.per:
        return f"{size} {'more' if effect > 0 else 'less'} per {metric.per}"
    return f"{size} {'higher' if effect > 0 else 'lower'}"


def format_lift_interval(low: float | None, high: float | None) -> str:
    if low is None or high is None:
        return NO_VALUE
    return f"{format_lift(low)} to {format_lift(high)}"


def format_effect_interval(low: float | None, high: float | None, metric: MetricInfo) -> str:
    if low is None:
        return NO_VALUE
    return f"{format_effect(low, metric).removesuffix(' pt')} to {format_effect(high, metric)}"


def format_change(headline: Effect, metric: MetricInfo) -> FormattedChange:
    """Format a headline estimate with the confidence interval that the scorecard shows."""
    return format_estimate(_with_displayed_interval(headline, metric), metric)


def format_estimate(row: Effect | BreakdownRow, metric: MetricInfo) -> FormattedChange:
    """Format the lift and its confidence interval, or the absolute effect if only that has an interval."""
    if row.lift is not None and (row.lift_low is not None or row.ci_low is None):
        return FormattedChange(format_lift(row.lift), format_lift_interval(row.lift_low, row.lift_high))
    return FormattedChange(format_effect(row.effect, metric), format_effect_interval(row.ci_low, row.ci_high, metric))


def _format_sample_sizes(treatment: int, control: int) -> str:
    return f"{pluralize(treatment, 'unit')} against {control:,}"


def _build_line(results: Results, metric: MetricInfo, headline: Effect) -> ScorecardLine:
    row = _with_displayed_interval(headline, metric)
    change = format_change(headline, metric)
    label = MOVEMENT_LABELS[classify_movement(row)] if results.valid else Label("Invalid", "neutral")
    if label.tone != "neutral" and row.variant in results.withheld_variants:
        label = Label("Withheld", "neutral")
    is_guardrail = results.valid and has_limit(metric)
    units = {variant.variant: variant.units for variant in results.variants}
    sample_sizes = _format_sample_sizes(row.n_treatment, row.n_control)
    covers_all_units = (row.n_treatment, row.n_control) == (units[row.variant], units[results.control])
    return ScorecardLine(
        metric=metric,
        row=row,
        sample_sizes=None if covers_all_units else f"Based on {sample_sizes} in control",
        control=format_mean(row.mean_control, metric, row.se),
        treatment=format_mean(row.mean_treatment, metric, row.se),
        change=change.estimate,
        interval=change.interval,
        q_value=NO_VALUE if row.q_value is None else format_p_value(row.q_value),
        result=label.text,
        tone=label.tone,
        guardrail_status=guardrail_status(headline, metric, results.alpha) if is_guardrail else None,
        note=" ".join(filter(None, (row.reason, _explain_apparent_conflict(results, row, metric)))) or None,
    )


def _with_displayed_interval(row: Effect, metric: MetricInfo) -> Effect:
    """Return the row with its confidence intervals replaced by those that control the false coverage rate (FCR).

    A metric with a non-inferiority margin keeps its ordinary interval, since that is what the margin is judged by.
    """
    if metric.margin is not None or row.fcr_ci_low is None:
        return row
    return row.model_copy(
        update={key: getattr(row, f"fcr_{key}") for key in ("ci_low", "ci_high", "lift_low", "lift_high")}
    )


def _explain_apparent_conflict(results: Results, row: Effect, metric: MetricInfo) -> str | None:
    """Return a note where a confidence interval and the result seem to disagree, as they come from different tests."""
    low, high = (row.ci_low, row.ci_high) if row.lift_low is None else (row.lift_low, row.lift_high)
    if low is None or high is None or not results.valid:
        return None
    if not low <= 0 <= high:
        if row.significant or row.worsened:
            return None
        return (
            f"The confidence interval excludes zero, but among {len(results.family)} comparisons "
            "that can happen by chance."
        )
    if row.harm_p_value is None or row.harm_p_value > results.alpha:
        return None
    p_value = format_p_statement(row.harm_p_value)
    if row.worsened:
        return f"The confidence interval includes zero, but the one-sided test for harm is significant ({p_value})."
    if metric.margin:
        return None
    return f"A final analysis would find significant harm ({p_value}), but an interim one needs more evidence."
