"""The check that data which should keep arriving still does."""

from typing import NamedTuple

from liftsift.engine import Engine
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.validate.events.time_range import LONG_GAP_FACTOR
from liftsift.tasks.validate.findings import Finding, must_be_zero
from liftsift.tasks.validate.wording import label_source
from liftsift.timeline import DAY, to_microseconds


class _LatestData(NamedTuple):
    timestamp: int | None
    """None for an event log with no rows."""
    is_stale: bool


def check_freshness(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check that each event log has recent rows, if the experiment has an `end` or a `schedule`.

    Enrolment may close before the experiment does, so the unit table is checked only if there is no event log.
    """
    spec, timeline = dataset.spec, dataset.timeline
    if not (spec.end or spec.schedule):
        return None
    tables = dataset.logs or ({spec.main_source: dataset.unit_table} if spec.schedule else {})
    latest = {name: data for name, table in tables.items() if (data := _find_latest_data(dataset, table))}
    if not latest:
        return None
    stale = [name for name, data in latest.items() if data.is_stale]
    verb = "stops at" if stale else "has data up to"
    states = {
        name: "is empty" if time is None else f"{verb} {timeline.text(time)}" for name, (time, _) in latest.items()
    }
    sentences = [f"The {label_source(spec, name)} {states[name]}." for name in stale or latest]
    advice = (
        f"The analysis runs to {timeline.text(timeline.cutoff)}, and counts the time with no data as no activity. "
        "Repair the data feed, or set `end` in the spec (or --as-of) to where the data stops."
    )
    return Finding("freshness", len(stale), [must_be_zero(len(stale))], " ".join(sentences), advice)


def _find_latest_data(dataset: Dataset, table: Table) -> _LatestData | None:
    """Return the time of a table's newest row and whether it is stale, or None if that cannot be told.

    A table with no time column goes by its newest file, and only on a schedule. Without `stale_after`, data is stale
    after a day, or after a gap far longer than is usual for the table if that is longer.
    """
    stale_after, cutoff = to_microseconds(dataset.spec.stale_after), dataset.timeline.cutoff
    if not table.is_timed:
        if not (dataset.spec.schedule and table.provenance.scan.files):
            return None
        modified = max(file.modified for file in table.provenance.scan.files) // 1000
        return _LatestData(modified, is_stale=modified + (stale_after or DAY) < cutoff)
    coverage = table.coverage if dataset.logs else dataset.cohort.coverage
    if dataset.logs and not table.input.rows and (since := dataset.cohort.first_exposure) is not None:
        return _LatestData(None, is_stale=since + (stale_after or DAY) < cutoff)
    if coverage is None or coverage.first >= cutoff:
        return None
    needed_until = cutoff if dataset.logs else dataset.cohort.eligible.until
    covered_until = coverage.last + DAY if table.date_only else coverage.last
    if stale_after:
        return _LatestData(coverage.last, is_stale=needed_until - covered_until > stale_after)
    gap = coverage.duration_without_closed_days(dataset.timeline, covered_until, needed_until)
    return _LatestData(coverage.last, is_stale=gap > max(DAY, LONG_GAP_FACTOR * coverage.usual_gap))
