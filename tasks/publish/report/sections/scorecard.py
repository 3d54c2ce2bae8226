"""The scorecard in words and rounded numbers. The report, the terminal and the Prefect artifact all show this one."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

from liftsift.formatting import (
    format_amount,
    format_exact,
    format_number,
    format_p_statement,
    format_p_value,
    format_percent,
    join_names,
    pluralize,
)
from liftsift.results import Check, Decision, Effect, MetricInfo, Results, Verdict
from liftsift.tasks.decide.metric_status import GuardrailStatus, Movement, classify_movement, guardrail_status

Tone = Literal["good", "bad", "open", "neutral"]

VERDICTS: dict[Verdict, tuple[str, Tone]] = {
    "ship": ("Ship", "good"),
    "do_not_ship": ("Do not ship", "bad"),
    "keep_running": ("Keep running", "open"),
    "inconclusive": ("Inconclusive", "neutral"),
    "invalid": ("Invalid", "bad"),
}
MOVEMENTS: dict[Movement, tuple[str, Tone]] = {
    "better": ("Better", "good"),
    "worse": ("Worse", "bad"),
    "unclear": ("Unclear", "neutral"),
    "untested": ("Not tested", "neutral"),
}
GUARDS: dict[GuardrailStatus, str] = {
    "holds": "guardrail holds",
    "breached": "guardrail breached",
    "open": "guardrail unproven",
}
TESTS = {
    "pooled": "the values are skewed and the variants unequal, so intervals are widened",
    "exact": "events are so rare, or so certain, that an exact test is used",
}
ROLES = ("primary", "guardrail", "secondary")
NOTHING = "–"


@dataclass(frozen=True)
class Line:
    """`change` and `interval` are lifts, or absolute effects where only the effect has an interval.

    `fewer` has the metric's own numbers of units, where it lacks some of the variants'.
    """

    metric: MetricInfo
    row: Effect
    fewer: str | None
    control: str
    treatment: str
    change: str
    interval: str
    q_value: str
    result: str
    tone: Tone
    guardrail: str | None
    note: str | None


@dataclass(frozen=True)
class Card:
    decision: Decision
    verdict: str
    tone: Tone
    sizes: str
    lines: list[Line]


def scorecard(results: Results) -> list[Card]:
    headlines = {(row.variant, row.metric): row for row in results.effects if row.headline}
    metrics = sorted(results.metrics, key=lambda metric: ROLES.index(metric.role))
    units = {variant.variant: variant.units for variant in results.variants}
    return [
        Card(
            decision,
            *verdict_label(decision.verdict, results.look),
            sizes=f"{pluralize(units[decision.variant], 'unit')} against {units[results.control]:,}",
            lines=[_line(results, metric, headlines[decision.variant, metric.metric]) for metric in metrics],
        )
        for decision in results.decisions
    ]


def verdict_label(verdict: Verdict, look: str) -> tuple[str, Tone]:
    label, tone = VERDICTS[verdict]
    return f"{label} (provisional)" if (verdict, look) == ("ship", "interim") else label, tone


def doubts(checks: list[Check]) -> list[Check]:
    """Failures first. Where the shares changed, that they are also unequal goes without saying."""
    found = {check.name: check.status for check in checks}
    implied = ("sample_ratio", "warn") if found.get("allocation_change") == "warn" else None
    told = (check for check in checks if check.status != "pass" and (check.name, check.status) != implied)
    return sorted(told, key=lambda check: check.status)


def allowances(results: Results) -> list[str]:
    """What the intervals and results allow for, in a sentence or two."""
    interim = results.look == "interim"
    sizes = Counter(each.family for each in results.family if interim or results.testing.method != "none")
    families = [f"{size} {name} comparisons".replace(" all ", " ") for name, size in sizes.items() if name and size > 1]
    things = [*sorted(families, key=lambda text: "primary" not in text), *["repeated looks"] * interim]
    sentences = [f"Intervals and results allow for {join_names(things)}."] * bool(things)
    if results.phases > 1:
        sentences.append("Variants are compared within each phase of entry, so the means are for one mix of phases.")
    headlines = [row for row in results.effects if row.headline]
    if any(row.harm_p_value is not None for row in headlines):
        sentences.append("Each guardrail has its own test for harm.")
    titles = {metric.metric: metric.title for metric in results.metrics}
    for test, told in TESTS.items():
        if names := dict.fromkeys(titles[row.metric] for row in headlines if row.test == test):
            sentences.append(f"For {join_names(names)}, {told}.")
    return sentences


def coverage(results: Results) -> str:
    return f"{format_exact(round(100 * (1 - results.alpha), 6))}%"


def level(value: float | None, metric: MetricInfo, se: float | None = None) -> str:
    """A mean, with enough digits that a difference of one standard error shows."""
    if value is None:
        return NOTHING
    digits = 4
    while se and digits < 15 and abs(value) / 10 ** (digits - 1) > 10 * se:
        digits += 1
    return (
        f"{format_number(100 * value, digits=digits)}%"
        if metric.proportion
        else format_amount(value, metric.short_unit, digits=digits)
    )


def difference(value: float | None, metric: MetricInfo) -> str:
    """An absolute effect. A proportion's is in percentage points."""
    if value is None:
        return NOTHING
    if metric.proportion:
        return f"{format_number(100 * value, digits=3, signed=True)} pt"
    return format_amount(value, metric.short_unit, digits=3, signed=True)


def in_words(effect: float | None, metric: MetricInfo) -> str:
    """Such as "€0.77 more per customer"."""
    if not effect:
        return "" if effect is None else "no difference"
    if metric.proportion:
        return f"{format_number(100 * abs(effect), digits=2)} points {'higher' if effect > 0 else 'lower'}"
    size = format_amount(abs(effect), metric.unit, digits=2)
    if metric.per:
        return f"{size} {'more' if effect > 0 else 'less'} per {metric.per}"
    return f"{size} {'higher' if effect > 0 else 'lower'}"


def lift_interval(low: float | None, high: float | None) -> str:
    return (
        NOTHING
        if low is None or high is None
        else f"{format_percent(low, signed=True)} to {format_percent(high, signed=True)}"
    )


def effect_interval(low: float | None, high: float | None, metric: MetricInfo) -> str:
    return NOTHING if low is None else f"{difference(low, metric).removesuffix(' pt')} to {difference(high, metric)}"


def change(own: Effect, metric: MetricInfo) -> tuple[str, str]:
    """As the scorecard gives it, with its interval."""
    row = _as_shown(own, metric)
    if row.lift is not None and (row.lift_low is not None or row.ci_low is None):
        return format_percent(row.lift, signed=True), lift_interval(row.lift_low, row.lift_high)
    return difference(row.effect, metric), effect_interval(row.ci_low, row.ci_high, metric)


def _line(results: Results, metric: MetricInfo, own: Effect) -> Line:
    row, (size, interval) = _as_shown(own, metric), change(own, metric)
    result, tone = MOVEMENTS[classify_movement(row)] if results.valid else ("Invalid", "neutral")
    guarded = results.valid and metric.role == "guardrail"
    units = {variant.variant: variant.units for variant in results.variants}
    has_all = (row.n_treatment, row.n_control) == (units[row.variant], units[results.control])
    return Line(
        metric=metric,
        row=row,
        fewer=None if has_all else f"{pluralize(row.n_treatment, 'unit')} against {row.n_control:,}",
        control=level(row.mean_control, metric, row.se),
        treatment=level(row.mean_treatment, metric, row.se),
        change=size,
        interval=interval,
        q_value=NOTHING if row.q_value is None else format_p_value(row.q_value),
        result=result,
        tone=tone,
        guardrail=GUARDS[guardrail_status(own, metric, results.alpha)] if guarded else None,
        note=" ".join(filter(None, (row.reason, _contradiction(results, row, metric)))) or None,
    )


def _as_shown(row: Effect, metric: MetricInfo) -> Effect:
    """The row with the intervals that allow for selection. A margin is judged by the row's own, so that stays."""
    if metric.margin is not None or row.fcr_ci_low is None:
        return row
    return row.model_copy(
        update={key: getattr(row, f"fcr_{key}") for key in ("ci_low", "ci_high", "lift_low", "lift_high")}
    )


def _contradiction(results: Results, row: Effect, metric: MetricInfo) -> str | None:
    """Where a guardrail's interval and its result seem to differ, because they answer to different tests."""
    low, high = (row.ci_low, row.ci_high) if row.lift_low is None else (row.lift_low, row.lift_high)
    if low is None or high is None or not results.valid:
        return None
    if not low <= 0 <= high:
        chance = f"The interval misses zero, but among {len(results.family)} comparisons that can be chance."
        return None if row.significant or row.worsened else chance
    if row.harm_p_value is None or row.harm_p_value > results.alpha:
        return None
    if row.worsened:
        return (
            "The interval holds zero, but the one-sided test for harm finds it "
            f"({format_p_statement(row.harm_p_value)})."
        )
    sinking = (
        f"A final look would find harm ({format_p_statement(row.harm_p_value)}), but an interim one needs more "
        "evidence."
    )
    return None if metric.margin else sinking
