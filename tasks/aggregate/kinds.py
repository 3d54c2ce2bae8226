"""The aggregates that turn a unit's events into one value. Each works in two steps: within a day, and over days."""

from dataclasses import dataclass

from liftsift.spec.metrics import AggregateName


@dataclass(frozen=True)
class Kind:
    """SQL templates. `within` sees each event's {value}; the others see a day's {total} and its {events} count.

    `of_day` is the metric for that day alone. With `first_only`, a value counts the first time that a unit has it.
    """

    description: str
    within: str
    over: str = "fsum({total})"
    of_day: str = "{total}"
    first_only: bool = False


KINDS: dict[AggregateName, Kind] = {
    "sum": Kind("Sum of {column} in {log}", "fsum({value})"),
    "count": Kind("Number of events in {log}", "count({value})"),
    "any": Kind("Share of units with any event in {log}", "1", over="max({total})"),
    "distinct": Kind("Number of different values of {column} in {log}", "count({value})", first_only=True),
    "mean": Kind(
        "Mean of {column} in {log}", "fsum({value})", over="fsum({total}) / sum({events})", of_day="{total} / {events}"
    ),
    "max": Kind("Largest {column} in {log}", "max({value})", over="max({total})"),
    "active_days": Kind("Number of days with an event in {log}", "1"),
}
