"""The aggregates that a metric on events can use. Each is one class, which registers itself under its `name`.

An aggregate is applied to ranges of events that are sorted by unit and time. A range may be all of a unit's events,
those up to some day, or those of one day. So one definition serves totals, trends, pre-periods and variance models.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal, Protocol

import numpy as np

from liftsift.stats.aggregation.sorted_ranges import find_runs, reduce_ranges, sum_ranges
from liftsift.stats.array_types import Floats, Ints

AGGREGATES: dict[str, "Aggregate"] = {}


class SortedEvents(Protocol):
    """Events in order of unit and time, with the columns `row` (the unit), `time`, `day` and `value`."""

    def __getitem__(self, column: str, /) -> np.ndarray: ...


class Aggregate(ABC):
    """A way to reduce a unit's events to one value. The class attributes tell the rest of liftsift how to treat it."""

    name: ClassVar[str]
    """Its name in a spec."""
    description: ClassVar[str]
    """How a report describes it. {column} and {log} are filled in."""
    column: ClassVar[Literal["numbers", "labels", "optional", "none"]] = "numbers"
    """What it needs as the metric's `column`. An optional column only leaves out the events in which it is empty."""
    needs_times: ClassVar[bool] = False
    """Whether the event log must have a `time`."""
    needs_order: ClassVar[bool] = False
    """Whether it picks an event by its order in time, which also needs a `time`."""
    is_zero_without_events: ClassVar[bool] = False
    """Whether zero is the natural value for a unit with no events. If not, a metric should state `missing`."""
    is_additive: ClassVar[bool] = False
    """Whether the values of separate sets of events add up to the whole's, so that `by` can break it down."""
    ignores_zeros: ClassVar[bool] = False
    """Whether an event whose value is zero changes nothing, so that it can be skipped."""
    is_proportion: ClassVar[bool] = False
    is_quantile: ClassVar[bool] = False
    suits_weighting: ClassVar[bool] = True
    """Whether a variance-weighted estimate is worth showing if the metric does not ask for one."""
    daily_values: ClassVar[Literal["amounts", "binary"] | None] = None
    """What its values on single days are, if it is to be shown by days since exposure."""

    def __init_subclass__(cls) -> None:
        AGGREGATES[cls.name] = cls()

    def select(self, events: SortedEvents) -> Ints | None:
        """Return the positions of the events that count, in ascending order, or None if all do."""
        return None

    @abstractmethod
    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        """Return the value of each range of the selected events. A range is within one unit, and is never empty."""


class Sum(Aggregate):
    name = "sum"
    description = "Sum of {column} in {log}"
    is_zero_without_events = is_additive = ignores_zeros = True
    daily_values = "amounts"

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return sum_ranges(events["value"], starts, stops)


class Count(Aggregate):
    name = "count"
    description = "Number of events in {log}"
    column = "optional"
    is_zero_without_events = is_additive = True
    daily_values = "amounts"

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return np.subtract(stops, starts, dtype=float)


class AnyEvent(Aggregate):
    name = "any"
    description = "Share of units with any event in {log}"
    column = "none"
    is_zero_without_events = is_proportion = True
    # Units whose conversion rate is near 100% cannot have the same lift as the rest.
    suits_weighting = False
    daily_values = "binary"

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return np.ones(len(starts))


class Distinct(Aggregate):
    name = "distinct"
    description = "Number of different values of {column} in {log}"
    column = "labels"
    is_zero_without_events = True

    def select(self, events: SortedEvents) -> Ints:
        """Return each unit's first event with each value."""
        order = np.lexsort((events["value"], events["row"]))
        starts, _ = find_runs(events["row"].take(order), events["value"].take(order))
        return np.sort(order.take(starts))

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return np.subtract(stops, starts, dtype=float)


class Mean(Aggregate):
    name = "mean"
    description = "Mean of {column} in {log}"

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return sum_ranges(events["value"], starts, stops) / (stops - starts)


class Max(Aggregate):
    name = "max"
    description = "Largest {column} in {log}"

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return reduce_ranges(np.maximum, events["value"], starts, stops)


class Min(Aggregate):
    name = "min"
    description = "Smallest {column} in {log}"
    # Daily variance says little about a value that comes from a single event.
    suits_weighting = False

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return reduce_ranges(np.minimum, events["value"], starts, stops)


class First(Aggregate):
    name = "first"
    description = "First {column} in {log}"
    needs_order = True
    suits_weighting = False

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return _mean_of_simultaneous(events, starts)


class Last(Aggregate):
    name = "last"
    description = "Last {column} in {log}"
    needs_order = True
    suits_weighting = False

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return _mean_of_simultaneous(events, stops - 1)


class Quantile(Aggregate):
    """A quantile of all events' values. Each value is first replaced by its score in the linearised quantile."""

    name = "quantile"
    description = "{column} over all events in {log}"
    is_zero_without_events = is_quantile = True

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return sum_ranges(events["value"], starts, stops)


class ActiveDays(Aggregate):
    name = "active_days"
    description = "Number of days with an event in {log}"
    column = "none"
    needs_times = is_zero_without_events = True
    daily_values = "binary"

    def select(self, events: SortedEvents) -> Ints:
        """Return each unit's first event of each day."""
        return find_runs(events["row"], events["day"])[0]

    def combine(self, events: SortedEvents, starts: Ints, stops: Ints) -> Floats:
        return np.subtract(stops, starts, dtype=float)


def _mean_of_simultaneous(events: SortedEvents, positions: Ints) -> Floats:
    """Return the value of the event at each position, averaged with those of its unit that have the same time."""
    starts, stops = find_runs(events["row"], events["time"])
    run = np.searchsorted(starts, positions, "right") - 1
    return sum_ranges(events["value"], starts[run], stops[run]) / (stops - starts)[run]
