"""Finds the events with which each unit completes a funnel's steps in order."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from liftsift.stats.array_types import Ints
from liftsift.tasks.aggregate.events.block_events import Events, LogTiming
from liftsift.tasks.ingest.staging.row_filters import RowFilter
from liftsift.timeline import DAY, EARLIEST, LATEST


class FunnelStep(NamedTuple):
    """The events of a log that pass a filter."""

    log: LogTiming
    conditions: RowFilter


def complete_steps(steps: Sequence[FunnelStep], events_by_log: Mapping[str, Events], units: int) -> Iterator[Events]:
    """Yield, for each step, each unit's first event that is no earlier than its last step, and that no step has used.

    Of several events at the same time, a step takes the one that later steps need the least.
    """
    used_by_log = {name: np.zeros(len(events["row"]), dtype=bool) for name, events in events_by_log.items()}
    last_time, last_day = np.full(units, EARLIEST), np.full(units, EARLIEST // DAY)
    for number, step in enumerate(steps):
        events, is_used = events_by_log[step.log.name], used_by_log[step.log.name]
        positions = np.flatnonzero(events.passes(step.conditions) & ~is_used)
        candidates, (column, earliest) = (
            events.take(positions),
            ("day", last_day) if step.log.date_only else ("time", last_time),
        )
        positions = positions[candidates[column] >= earliest.take(candidates["row"])]
        positions = _keep_lowest(events, positions, events["time"].take(positions), units)
        later_steps = [later for later in steps[number + 1 :] if later.log.name == step.log.name]
        tied = events.take(positions)
        need = sum(tied.passes(later.conditions) * 2**rank for rank, later in enumerate(reversed(later_steps)))
        positions = _keep_lowest(events, positions, need * len(is_used) + positions, units)

        is_used[positions], chosen = True, events.take(positions)
        previous_time, last_time, last_day = last_time, np.full(units, LATEST), np.full(units, LATEST // DAY)
        last_time[chosen["row"]] = np.maximum(chosen["time"], previous_time[chosen["row"]])
        last_day[chosen["row"]] = chosen["day"]
        yield chosen


def _keep_lowest(events: Events, positions: Ints, key: Ints, units: int) -> Ints:
    """Return those of the positions that have their unit's lowest key."""
    row, lowest = events["row"].take(positions), np.full(units, np.iinfo(np.int64).max)
    np.minimum.at(lowest, row, key)
    return np.asarray(positions[key == lowest.take(row)])
