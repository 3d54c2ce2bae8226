"""Classify a headline estimate as better or worse, rather than up or down, and say whether it is within its limit."""

from typing import Literal

from liftsift.results import Effect, MetricInfo, Results
from liftsift.spec.metrics import Better, Metric
from liftsift.stats.testing.fisher_exact import FisherExactTest

# "unclear" is no significant change.
Movement = Literal["better", "worse", "unclear", "untested"]
# "open" is neither shown to hold nor shown to be breached.
GuardrailStatus = Literal["holds", "breached", "open"]


def orient_to_better(value: float, better: Better) -> float:
    """Return a change with its sign such that positive is good: negated, for a metric that is better when lower."""
    return value if better == "higher" else -value


def classify_movement(row: Effect) -> Movement:
    """Return whether a corrected headline estimate is significantly better or worse, neither, or was not tested."""
    if row.p_value is None or row.effect is None:
        return "untested"
    if row.worsened:
        return "worse"
    return "better" if row.significant else "unclear"


def has_limit(metric: Metric | MetricInfo) -> bool:
    """Return whether a metric must be shown to stay within a limit: it is a guardrail, or it has a margin."""
    return metric.role == "guardrail" or metric.margin is not None


def guardrail_status(row: Effect, metric: Metric | MetricInfo, alpha: float) -> GuardrailStatus:
    """Return whether a guardrail, or a primary metric with a margin, holds, is breached, or is still open.

    With no non-inferiority margin, it is breached by significant harm. It is open if it cannot be tested and may be
    worse, or if the fixed-horizon test finds harm that an interim analysis's stricter sequential test does not.

    With a margin, it holds only if the lift's whole confidence interval is on the good side of the margin. A guardrail,
    but not a primary metric, also holds if the variant has none of a rare, bad event. A guardrail is
    breached by significant harm with an estimate beyond the margin, and a primary metric if its whole interval is.
    """
    change, better, margin = classify_movement(row), metric.better, metric.margin
    if margin is None:
        if change == "worse":
            return "breached"
        may_be_worse = change == "untested" and (row.effect is None or orient_to_better(row.effect, better) < 0)
        looks_harmed = row.harm_p_value is not None and row.harm_p_value <= alpha
        return "open" if may_be_worse or looks_harmed else "holds"
    bounds = [orient_to_better(bound, better) for bound in (row.lift_low, row.lift_high) if bound is not None]
    has_no_bad_events = row.test == FisherExactTest.name and better == "lower" and row.mean_treatment == 0
    if change == "better" or (has_no_bad_events and metric.role == "guardrail") or (bounds and min(bounds) > -margin):
        return "holds"
    if metric.role == "primary" and bounds:
        return "breached" if max(bounds) < -margin else "open"
    is_beyond_margin = row.lift is None or orient_to_better(row.lift, better) < -margin
    return "breached" if change == "worse" and is_beyond_margin else "open"


def is_unsettled(row: Effect, metric: Metric | MetricInfo, alpha: float) -> bool:
    """Return whether a primary metric was tested, and more data could still settle it."""
    if metric.role != "primary" or classify_movement(row) == "untested":
        return False
    return guardrail_status(row, metric, alpha) == "open" if metric.margin else classify_movement(row) == "unclear"


def find_shipping_objection(results: Results, variant: str) -> str | None:
    """Return a sentence on why a readout rules out shipping a variant, however well one metric does, or None."""
    decisions = [decision for decision in results.decisions if decision.variant == variant]
    if any(decision.verdict == "do_not_ship" for decision in decisions):
        return "The experiment's readout says not to ship this variant."
    if any(decision.withheld for decision in decisions):
        return "The experiment's readout withholds its verdict on this variant."
    guardrails = {metric.metric: metric for metric in results.metrics if has_limit(metric)}
    for row in results.effects:
        metric = guardrails.get(row.metric)
        if (
            metric
            and row.headline
            and row.variant == variant
            and guardrail_status(row, metric, results.alpha) != "holds"
        ):
            return "The experiment's readout does not show that this variant is within every guardrail or margin."
    return None
