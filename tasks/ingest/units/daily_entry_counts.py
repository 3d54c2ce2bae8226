"""Counts how many units entered each variant on each day."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from liftsift.engine import Engine, select
from liftsift.engine.arrow_columns import to_numpy
from liftsift.spec import Spec
from liftsift.stats.array_types import Ints
from liftsift.tasks.ingest.events.time_coverage import HourlyCounts, TimeCoverage
from liftsift.timeline import Timeline


@dataclass(frozen=True, eq=False)
class DailyEntries:
    """The number of units that entered each arm, with one row for each day and planned traffic split.

    `allocation_index` points into the spec's allocations, and `first` is the row's earliest exposure. With clusters it
    counts those, each from its first unit's exposure. `column` names the blocks' column with that time. Without
    exposure times there is one row.
    """

    counts: Ints
    day: Ints
    allocation_index: Ints
    first: Ints
    column: str = "exposed_at"
    strata: Sequence[str] = ()
    """The names of the strata within which units were randomised, if the spec has any."""
    stratum_counts: Ints | None = None
    """With `strata`, the counts as rows × strata × arms."""

    @property
    def by_stratum(self) -> Ints:
        """The counts as rows × strata × arms. With no `strata`, there is one."""
        return self.counts[:, None] if self.stratum_counts is None else self.stratum_counts

    @classmethod
    def without_times(cls, sizes: Iterable[int]) -> "DailyEntries":
        return cls(np.array([list(sizes)], dtype=np.int64), *np.zeros((3, 1), dtype=np.int64))

    def rows_by_allocation(self) -> dict[int, slice]:
        """Return the rows of each allocation plan that has any."""
        runs = (
            (plan, list(rows))
            for plan, rows in groupby(range(len(self.allocation_index)), self.allocation_index.tolist().__getitem__)
        )
        return {plan: slice(rows[0], rows[-1] + 1) for plan, rows in runs}


def find_allocation_changes(spec: Spec, timeline: Timeline) -> list[int]:
    """Return the times at which the planned split changes. With no `allocation`, the first phase has no beginning."""
    phases = spec.phases or []
    return [timeline.opening(phase.start) for phase in (phases if spec.allocation else phases[1:])]


def count_entries(
    engine: Engine, spec: Spec, timeline: Timeline, cohort: str, arms: int, strata: list[str]
) -> tuple[DailyEntries, TimeCoverage | None]:
    """Count the entries in a cohort's table, and find the time range of its exposures."""
    changes = find_allocation_changes(spec, timeline)
    column = "entered" if spec.units.cluster and spec.units.time else "exposed_at"
    is_first = "row_number() OVER (PARTITION BY cluster_number ORDER BY time_us) = 1" if spec.units.cluster else "TRUE"
    columns = {"day": "coalesce(day, 0)", "stratum": "stratum" if strata else "0", "is_first": is_first}
    names = ["day", "plan", "stratum", "arm"]

    def summarise(batch: pa.RecordBatch) -> list[Any]:
        times = to_numpy(batch["time_us"], 0)
        rows = pa.table(batch).append_column("plan", [np.searchsorted(changes, times, "right")])
        rows = rows.append_column("time", [times]).filter(batch["is_first"])
        groups = rows.group_by(names, use_threads=False).aggregate([("time", "count"), ("time", "min")])
        found = np.column_stack([to_numpy(groups[name]) for name in (*names, "time_count", "time_min")])
        return [(found,), HourlyCounts.of(to_numpy(batch["time_us"].drop_null()))]

    parts, hours = engine.summarise(select(columns, keep="arm, time_us").from_(cohort), summarise) or []
    day_and_plan, (stratum, arm, count, earliest) = (found := np.concatenate(parts))[:, :2], found[:, 2:].T
    keys, row = np.unique(day_and_plan, axis=0, return_inverse=True)
    counts, first = np.zeros((len(keys), len(strata) or 1, arms), dtype=np.int64), np.full(len(keys), earliest.max())
    np.add.at(counts, (row, stratum, arm), count)
    np.minimum.at(first, row, earliest)
    entries = DailyEntries(
        counts.sum(axis=1), keys[:, 0], keys[:, 1], first, column, strata, counts if strata else None
    )
    return entries, hours.coverage()
