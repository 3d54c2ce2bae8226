"""Finds the watermark of a lagging event log: the time up to which it is complete. No window closes after it."""

from functools import partial

import numpy as np

from liftsift.engine import Block, Blocks
from liftsift.stats.array_types import Floats
from liftsift.stats.diagnostics.event_log_lag import MIN_EXPECTED_ROWS
from liftsift.tasks.ingest.events.join_to_units import EVENTS
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.units.cohort import Cohort
from liftsift.timeline import Timeline

# An event this late in the oldest units' time since exposure shows that events keep coming, so that silence is lag.
LATE_AGE_PROPORTION = 0.9


def find_watermark(blocks: Blocks, timeline: Timeline, cohort: Cohort, log: Table) -> int | None:
    """Return the time up to which a lagging event log is complete, or None if it is up to date.

    A final silence is no lag if it is of a usual length, or if the log's events only ever come soon after exposure.
    """
    if not (log.coverage and cohort.coverage) or log.coverage.expected_rows_until(timeline.cutoff) < MIN_EXPECTED_ROWS:
        return None
    watermark = timeline.midnight(timeline.day(log.coverage.last) + 1) if log.date_only else log.coverage.last
    late_age = LATE_AGE_PROPORTION * (log.coverage.last - cohort.coverage.first)
    lost, late = blocks.reduce(partial(_count_lost_and_late, log.input.source, watermark, timeline.cutoff, late_age))
    return watermark if watermark < timeline.cutoff and (late or lost >= MIN_EXPECTED_ROWS) else None


def _count_lost_and_late(log_name: str, watermark: int, cutoff: int, late_age: float, block: Block) -> Floats:
    """Count the events that are expected from the watermark to the cutoff, and those `late_age` after exposure or more.

    The expectation comes from what older units did at the same time since exposure.
    """
    events, exposed_at = block[EVENTS, log_name].after, block["exposed_at"]
    elapsed = (events["time"] - exposed_at[events["row"]])[events["time"] <= watermark]
    ages = np.sort(watermark - exposed_at)
    too_young, too_young_at_cutoff = (np.searchsorted(ages, elapsed - wait) for wait in (0, cutoff - watermark))
    lost = (too_young - too_young_at_cutoff) / np.maximum(len(ages) - too_young, 1)
    return np.array([lost.sum(), np.count_nonzero(elapsed >= late_age)])
