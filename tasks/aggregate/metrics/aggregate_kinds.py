"""Defines the aggregates, such as sum and count, that turn a unit's events into one value.

Each is defined only here. The total, the trend, the pre-period and `power` differ only in how events are grouped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from liftsift.spec import Metric
from liftsift.spec.metrics import AggregateName
from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.unit_day_grid import Cells


@dataclass(frozen=True)
class Kind:
    """One aggregate: its description for reports, and the function that computes each cell's value from its events.

    With `once_a`, only a unit's first event of each day, or of each value, counts.
    """

    description: str
    of: Callable[[Cells], Floats]
    once_a: Literal["day", "value"] | None = None


KINDS: dict[AggregateName, Kind] = {
    "sum": Kind("Sum of {column} in {log}", lambda cells: cells.sum),
    "count": Kind("Number of events in {log}", lambda cells: cells.count),
    "any": Kind("Share of units with any event in {log}", lambda cells: np.minimum(cells.count, 1)),
    "distinct": Kind("Number of different values of {column} in {log}", lambda cells: cells.count, once_a="value"),
    "mean": Kind("Mean of {column} in {log}", lambda cells: cells.sum / np.maximum(cells.count, 1)),
    "max": Kind("Largest {column} in {log}", lambda cells: cells.extreme(np.fmax)),
    "min": Kind("Smallest {column} in {log}", lambda cells: cells.extreme(np.fmin)),
    "first": Kind("First {column} in {log}", lambda cells: cells.at_an_end(last=False)),
    "last": Kind("Last {column} in {log}", lambda cells: cells.at_an_end(last=True)),
    # Its events' values are replaced by their scores first.
    "quantile": Kind("{column} over all events in {log}", lambda cells: cells.sum),
    "active_days": Kind("Number of days with an event in {log}", lambda cells: cells.count, once_a="day"),
}


def kind_of(metric: Metric) -> Kind:
    return KINDS[metric.aggregate or "sum"]
