"""Counts how many units entered each variant on each day."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from liftsift.engine import Engine
from liftsift.spec import Spec
from liftsift.stats.array_types import Ints
from liftsift.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Entries:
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
    def at_once(cls, sizes: Iterable[int]) -> "Entries":
        return cls(np.array([list(sizes)], dtype=np.int64), *np.zeros((3, 1), dtype=np.int64))

    def by_plan(self) -> dict[int, slice]:
        """Return the rows of each allocation plan that has any."""
        runs = (
            (plan, list(rows))
            for plan, rows in groupby(range(len(self.allocation_index)), self.allocation_index.tolist().__getitem__)
        )
        return {plan: slice(rows[0], rows[-1] + 1) for plan, rows in runs}


def count_entries(engine: Engine, spec: Spec, timeline: Timeline, cohort: str, arms: int, strata: list[str]) -> Entries:
    """Count the entries in a cohort's table. The first of the `phases` takes earlier units."""
    changes = [timeline.opening(phase.start) - 1 for phase in (spec.phases or [])[not spec.allocation :]]
    columns = ["arm", "day", "moment", *(["stratum"] if strata else [])]
    randomised = (
        f"(SELECT {', '.join(f'min({name}) AS {name}' for name in columns)} FROM {cohort} GROUP BY cluster_number)"
    )
    plan = " + ".join(f"(moment > {change})::INTEGER" for change in changes) or "0"
    query = f"""SELECT coalesce(day, 0), {plan}, {"stratum" if strata else 0}, arm, count(*), coalesce(min(moment), 0)
                FROM {randomised if spec.units.cluster else cohort} AS randomised
                GROUP BY day, arm{", 2" if changes else ""}{", 3" if strata else ""}"""
    found = np.array(engine.rows(query), dtype=np.int64)
    keys, row = np.unique(found[:, :2], axis=0, return_inverse=True)
    counts, first = np.zeros((len(keys), len(strata) or 1, arms), dtype=np.int64), np.full(len(keys), found[:, 5].max())
    counts[row, found[:, 2], found[:, 3]] = found[:, 4]
    np.minimum.at(first, row, found[:, 5])
    column = "entered" if spec.units.cluster and spec.units.time else "exposed_at"
    return Entries(counts.sum(axis=1), keys[:, 0], keys[:, 1], first, column, strata, counts if strata else None)
