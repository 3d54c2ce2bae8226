"""Counts how many units entered each variant on each day."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from liftsift.engine import Engine, sql
from liftsift.engine.sql_builder import by_edges
from liftsift.spec import Spec
from liftsift.stats.array_types import Ints
from liftsift.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Entries:
    """The number of units that entered each arm, with one row for each day and planned traffic split.

    `allocation_index` points into the spec's allocations, and `first` is the row's earliest exposure. With clusters it
    counts those, each from its first unit's exposure. `column` names the cohort's column with that time. Without
    exposure times there is one row.
    """

    counts: Ints
    day: Ints
    allocation_index: Ints
    first: Ints
    column: str = "moment"

    @classmethod
    def at_once(cls, sizes: Iterable[int]) -> "Entries":
        return cls(np.array([list(sizes)], dtype=np.int64), *np.zeros((3, 1), dtype=np.int64))

    def by_plan(self) -> dict[int, slice]:
        """The rows of each plan that has any."""
        runs = (
            (plan, list(rows))
            for plan, rows in groupby(range(len(self.allocation_index)), self.allocation_index.tolist().__getitem__)
        )
        return {plan: slice(rows[0], rows[-1] + 1) for plan, rows in runs}


def count_entries(engine: Engine, spec: Spec, timeline: Timeline, arms: int) -> Entries:
    """Of a cohort that has units, and times. The first of the `phases` also takes any earlier units."""
    changes = [timeline.opening(phase.start) - 1 for phase in (spec.phases or [])[not spec.allocation :]]
    randomised = "(SELECT min(arm) AS arm, min(day) AS day, min(moment) AS moment FROM cohort GROUP BY cluster_number)"
    query = f"""SELECT day, {"$plan" if changes else "0"}, arm, count(*), min(moment)
                FROM {randomised if spec.units.cluster else "cohort"} AS randomised
                GROUP BY day, arm{", 2" * bool(changes)}"""
    plan = by_edges(sql("moment"), changes, list(range(len(changes) + 1)))
    found = np.array(engine.rows(sql(query, plan=plan)), dtype=np.int64)
    keys, row = np.unique(found[:, :2], axis=0, return_inverse=True)
    counts, first = np.zeros((len(keys), arms), dtype=np.int64), np.full(len(keys), found[:, 4].max())
    counts[row, found[:, 2]] = found[:, 3]
    np.minimum.at(first, row, found[:, 4])
    return Entries(counts, keys[:, 0], keys[:, 1], first, "entered" if spec.units.cluster else "moment")
