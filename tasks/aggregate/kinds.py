"""The aggregates that turn a unit's events into one value. Each works in two steps: within a day, and over days."""

from dataclasses import dataclass
from typing import Literal

from liftsift.spec.metrics import AggregateName


@dataclass(frozen=True)
class Kind:
    """`within` is SQL for a day's total, from the events' {value}. Without it, the total comes from their number.

    That total is then the number itself, or with `flag` 1. `over` says how days' totals combine: `mean` divides their
    sum by the number of events. With `first_only`, a value counts the first time that a unit has it.
    """

    description: str
    within: str | None = None
    over: Literal["sum", "max", "mean"] = "sum"
    flag: bool = False
    first_only: bool = False


KINDS: dict[AggregateName, Kind] = {
    "sum": Kind("Sum of {column} in {log}", "fsum({value})"),
    "count": Kind("Number of events in {log}"),
    "any": Kind("Share of units with any event in {log}", over="max", flag=True),
    "distinct": Kind("Number of different values of {column} in {log}", first_only=True),
    "mean": Kind("Mean of {column} in {log}", "fsum({value})", over="mean"),
    "max": Kind("Largest {column} in {log}", "max({value})", over="max"),
    "active_days": Kind("Number of days with an event in {log}", flag=True),
}
