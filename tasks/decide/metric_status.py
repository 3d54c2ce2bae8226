"""How a headline estimate stands: good or bad rather than up or down."""

from typing import Literal

from liftsift.results import Effect, MetricInfo, Results
from liftsift.spec.metrics import Better, Metric
from liftsift.stats.testing.fisher_exact import Exact

Movement = Literal["better", "worse", "unclear", "untested"]
Guard = Literal["holds", "breached", "open"]


def gain(value: float, better: Better) -> float:
    return value if better == "higher" else -value


def movement(row: Effect) -> Movement:
    if row.p_value is None or row.effect is None:
        return "untested"
    return "worse" if row.worsened else "better" if row.significant else "unclear"


def guard(row: Effect, metric: Metric | MetricInfo, alpha: float) -> Guard:
    """With a margin, a guardrail holds only if the lift's whole interval is on the right side of it.

    A variant with none of a rare, bad event holds too, since it could not have done better.

    With no margin, it is open while the ordinary test finds harm that an interim look's stricter test does not.
    """
    moved, better, margin = movement(row), metric.better, metric.margin
    if margin is None:
        unknown = moved == "untested" and (row.effect is None or gain(row.effect, better) < 0)
        sinking = row.harm_p_value is not None and row.harm_p_value <= alpha
        return "breached" if moved == "worse" else "open" if unknown or sinking else "holds"
    bounds = [gain(bound, better) for bound in (row.lift_low, row.lift_high) if bound is not None]
    spotless = row.test == Exact.name and better == "lower" and row.mean_treatment == 0
    if moved == "better" or spotless or (bounds and min(bounds) > -margin):
        return "holds"
    beyond = row.lift is None or gain(row.lift, better) < -margin
    return "breached" if moved == "worse" and beyond else "open"


def objection(results: Results, variant: str) -> str | None:
    """What stands against a variant in a readout, however well it does on one metric."""
    if any(each.variant == variant and each.verdict == "do_not_ship" for each in results.decisions):
        return "The readout says not to ship it."
    if any(each.variant == variant and each.withheld for each in results.decisions):
        return "The readout withholds its verdict."
    guardrails = {each.metric: each for each in results.metrics if each.role == "guardrail"}
    for row in results.effects:
        metric = guardrails.get(row.metric)
        if metric and row.headline and row.variant == variant and guard(row, metric, results.alpha) != "holds":
            return "A guardrail of the readout is unproven."
    return None
