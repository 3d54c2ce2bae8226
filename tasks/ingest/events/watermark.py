"""Finds the watermark of a lagging event log: the time up to which it is complete. No window closes after it."""

import operator
from functools import partial

import numpy as np
from sqlglot import exp

from liftsift.engine import Block, Engine
from liftsift.stats.diagnostics.event_log_lag import MIN_EXPECTED_ROWS
from liftsift.tasks.ingest.events.scan_event_log import in_blocks, sides
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.units.cohort import Cohort
from liftsift.timeline import Timeline

# Events that come this far into the oldest units' time show no sign of dying out.
LATE_IN_LIFE = 0.9


def find_watermark(engine: Engine, timeline: Timeline, cohort: Cohort, log: Table, size: int) -> int | None:
    """None if the log's last silence is an ordinary one, or if its events only ever come soon after exposure."""
    if not (log.extent and cohort.extent) or log.extent.due_until(timeline.cutoff) < MIN_EXPECTED_ROWS:
        return None
    horizon = timeline.midnight(timeline.day(log.extent.last) + 1) if log.date_only else log.extent.last
    units, after = in_blocks(exp.select("seat", "moment").from_("cohort"), size), sides(log)[1]
    work = partial(
        _lost_and_late, after, horizon, timeline.cutoff, LATE_IN_LIFE * (log.extent.last - cohort.extent.first)
    )
    lost, late = engine.fold_blocks(units, {after: ("row", "moment")}, work, operator.add, np.zeros(2))
    return horizon if horizon < timeline.cutoff and (late or lost >= MIN_EXPECTED_ROWS) else None


def _lost_and_late(partition: str, horizon: int, cutoff: int, old: float, block: Block) -> np.ndarray:
    """The events that the silence should hold, going by older units at the same ages; and those of `old` units."""
    rows, exposed = block.rows[partition], block.units.column("moment").to_numpy()
    elapsed = (rows["moment"] - exposed[rows["row"]])[rows["moment"] <= horizon]
    ages = np.sort(horizon - exposed)
    too_young, too_young_by_the_cutoff = (np.searchsorted(ages, elapsed - wait) for wait in (0, cutoff - horizon))
    lost = (too_young - too_young_by_the_cutoff) / np.maximum(len(ages) - too_young, 1)
    return np.array([lost.sum(), np.count_nonzero(elapsed >= old)])
