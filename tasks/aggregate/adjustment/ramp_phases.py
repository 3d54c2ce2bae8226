"""Finds the ramp phases within which variants are compared: as declared, or by day if the traffic split changed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from sqlglot import exp

from liftsift.engine import sql
from liftsift.engine.sql_builder import by_edges
from liftsift.spec.phases_and_exclusions import MAX_PHASES
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.diagnostics.allocation_change import constant_allocation_p, merge_into_periods
from liftsift.stats.estimation.ramp_phase_weights import phase_weights
from liftsift.tasks.ingest.units.daily_entry_counts import Entries

# A drift that goes unfound still biases the result, so this is higher than the other checks' levels.
CHANGE_LEVEL = 0.006


@dataclass(frozen=True, eq=False)
class Phases:
    """The ramp phases within which variants are compared. A cell is one arm in one phase.

    Each phase is a run of the rows of the daily exposures, from one of `starts`. `p_value` tests whether the traffic
    split changed where the spec plans no change.
    """

    entries: Entries
    starts: list[int]
    p_value: float

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def arms(self) -> int:
        return int(self.entries.counts.shape[1])

    @property
    def cells(self) -> int:
        return len(self) * self.arms

    @property
    def sizes(self) -> Ints:
        """Units or clusters, by phase and arm."""
        return np.add.reduceat(self.entries.counts, self.starts)

    @property
    def cell(self) -> exp.Expr:
        """Each unit's, numbered phase by phase."""
        if len(self) == 1:
            return sql("arm")
        edges = [int(self.entries.first[row]) - 1 for row in self.starts[1:]]
        firsts = by_edges(sql(self.entries.column), edges, list(range(0, self.cells, self.arms)))
        return sql("(arm + $first)::INTEGER", first=firsts)

    def weights(self, arm: int) -> Floats:
        """By phase and arm, for the comparison of one arm with control."""
        return phase_weights(self.sizes, arm) if len(self) > 1 else np.ones((1, self.arms))

    def through(self, day: int) -> Phases:
        """As they stood at the end of a day."""
        counts = self.entries.counts * (self.entries.day <= day)[:, None]
        return replace(self, entries=replace(self.entries, counts=counts))


@lru_cache(maxsize=4)
def phases_of(entries: Entries) -> Phases:
    declared = entries.by_plan().values()
    p_value = min(len(declared) * min(constant_allocation_p(entries.counts[rows]) for rows in declared), 1.0)
    if p_value < CHANGE_LEVEL:
        return Phases(entries, merge_into_periods(entries.counts, MAX_PHASES), p_value)
    return Phases(entries, [rows.start for rows in declared], p_value)
