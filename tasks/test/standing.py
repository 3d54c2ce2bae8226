"""How a headline estimate stands: good or bad rather than up or down."""

from typing import Literal

from liftsift.results import Effect
from liftsift.spec.metrics import Better

Movement = Literal["better", "worse", "unclear", "untested"]
Guard = Literal["holds", "breached", "open"]


def gain(value: float, better: Better) -> float:
    return value if better == "higher" else -value


def movement(row: Effect) -> Movement:
    if row.p_value is None or row.effect is None:
        return "untested"
    return "worse" if row.worsened else "better" if row.significant else "unclear"


def guard(row: Effect, better: Better, margin: float | None) -> Guard:
    """With a margin, a guardrail holds only if the lift's whole interval is on the right side of it."""
    moved = movement(row)
    if margin is None:
        unknown = moved == "untested" and (row.effect is None or gain(row.effect, better) < 0)
        return "breached" if moved == "worse" else "open" if unknown else "holds"
    bounds = [gain(bound, better) for bound in (row.lift_low, row.lift_high) if bound is not None]
    if moved == "better" or (bounds and min(bounds) > -margin):
        return "holds"
    beyond = row.lift is None or gain(row.lift, better) < -margin
    return "breached" if moved == "worse" and beyond else "open"
