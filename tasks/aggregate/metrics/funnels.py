"""Finds the events with which each unit completes a funnel's steps in order."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from liftsift.spec.metrics import Step
from liftsift.stats.array_types import Bools, Ints
from liftsift.tasks.aggregate.metrics.event_blocks import Clock, Events
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import DAY, EARLIEST, LATEST


@dataclass(frozen=True, eq=False)
class Gate:
    """A step: the events of a log that meet the column it `passes`."""

    clock: Clock
    passes: str | None

    @classmethod
    def of(cls, dataset: Dataset, step: Step) -> "Gate":
        table = dataset.tables[step.events]
        return cls(Clock.of(dataset, table), table.filters[step.where] if step.where else None)

    def lets_through(self, events: Events) -> Bools:
        return events[self.passes] if self.passes else np.ones(len(events["row"]), dtype=bool)


def first_through(gates: Sequence[Gate], logs: Mapping[str, Events], units: int) -> Iterator[Events]:
    """For each step, each unit's first event that is no earlier than the last step's, and that no step has taken.

    Of events at one time, a step takes the one that later steps have the least use for.
    """
    taken = {name: np.zeros(len(events["row"]), dtype=bool) for name, events in logs.items()}
    moment, day = np.full(units, EARLIEST), np.full(units, EARLIEST // DAY)
    for number, gate in enumerate(gates):
        events, used = logs[gate.clock.after], taken[gate.clock.after]
        places = np.flatnonzero(gate.lets_through(events) & ~used)
        own, (time, least) = events.at(places), ("day", day) if gate.clock.date_only else ("moment", moment)
        places = places[own[time] >= least.take(own["row"])]
        places = _least(events, places, events["moment"].take(places), units)
        later = [each for each in gates[number + 1 :] if each.clock.after == gate.clock.after]
        uses = sum(each.lets_through(events.at(places)) * 2**rank for rank, each in enumerate(reversed(later)))
        places = _least(events, places, uses * len(used) + places, units)
        used[places], own = True, events.at(places)
        earlier, moment, day = moment, np.full(units, LATEST), np.full(units, LATEST // DAY)
        moment[own["row"]], day[own["row"]] = np.maximum(own["moment"], earlier[own["row"]]), own["day"]
        yield own


def _least(events: Events, places: Ints, key: Ints, units: int) -> Ints:
    """Those of the places that have their unit's least key."""
    row, least = events["row"].take(places), np.full(units, np.iinfo(np.int64).max)
    np.minimum.at(least, row, key)
    return np.asarray(places[key == least.take(row)])
