"""Finds the ramp phases within which variants are compared: as declared, or by day if the traffic split changed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from liftsift.spec.phases_and_exclusions import MAX_PHASES
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.diagnostics.allocation_change import constant_allocation_p, merge_into_periods
from liftsift.stats.estimation.ramp_phase_weights import phase_weights
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, block_column
from liftsift.tasks.ingest.units.daily_entry_counts import DailyEntries

# A drift that goes unfound still biases the result, so this is higher than the other checks' levels.
CHANGE_LEVEL = 0.006
# The most periods times strata, where the periods are not declared.
MAX_CELLS = 600


@dataclass(frozen=True, eq=False)
class Phases:
    """The ramp phases within which variants are compared. A cell is one arm in one phase.

    Each phase is a run of the rows of the daily exposures, from one of `starts`. `p_value` tests whether the traffic
    split changed where the spec plans no change. If units were randomised within strata, each stratum in each of those
    periods is a phase of its own.
    """

    entries: DailyEntries
    starts: list[int]
    p_value: float

    def __len__(self) -> int:
        return len(self.starts) * (len(self.entries.strata) or 1)

    @property
    def arms(self) -> int:
        return int(self.entries.counts.shape[1])

    @property
    def cells(self) -> int:
        return len(self) * self.arms

    @property
    def sizes(self) -> Ints:
        """The number of units or clusters, by phase and arm."""
        return np.add.reduceat(self.entries.by_stratum, self.starts).reshape(len(self), self.arms)

    @property
    def cell(self) -> UnitValue:
        """Each unit's cell, numbered phase by phase."""
        cell, strata = block_column("arm"), self.entries.by_stratum.shape[1]
        if strata > 1:
            cell = apply(np.add, cell, apply(np.multiply, block_column("stratum"), self.arms))
        if len(self.starts) == 1:
            return cell
        later_starts = tuple(self.entries.first[self.starts[1:]].tolist())
        return apply(_find_cell, cell, block_column(self.entries.column), later_starts, self.arms * strata)

    def weights(self, arm: int) -> Floats:
        """Return a unit's weight by phase and arm, in the comparison of one arm with control."""
        return phase_weights(self.sizes, arm) if len(self) > 1 else np.ones((1, self.arms))

    def through(self, day: int) -> Phases:
        """Return the phases as they stood at the end of a day."""
        return self._with_counts(self.entries.by_stratum * (self.entries.day <= day)[:, None, None])

    def with_arms(self, order: list[int]) -> Phases:
        """Return the phases with the arms in another order."""
        return self._with_counts(self.entries.by_stratum[:, :, order])

    def _with_counts(self, counts: Ints) -> Phases:
        by_stratum = counts if self.entries.strata else None
        return replace(self, entries=replace(self.entries, counts=counts.sum(axis=1), stratum_counts=by_stratum))


@lru_cache(maxsize=4)
def phases_of(entries: DailyEntries) -> Phases:
    """Return the planned phases or, if the traffic split changed within one, periods of a day or more."""
    declared = entries.rows_by_allocation().values()
    strata = entries.by_stratum.swapaxes(0, 1)
    p_values = [constant_allocation_p(counts[rows]) for rows in declared for counts in strata]
    p_value = min(len(p_values) * min(p_values), 1.0)
    if p_value < CHANGE_LEVEL:
        return Phases(entries, merge_into_periods(entries.counts, min(MAX_PHASES, MAX_CELLS // len(strata))), p_value)
    return Phases(entries, [rows.start for rows in declared], p_value)


def _find_cell(arm: Ints, entered_at: Ints, later_starts: tuple[int, ...], arms: int) -> Ints:
    return arm + arms * np.searchsorted(later_starts, entered_at, "right")
