"""The check that data which should keep arriving still does."""

from liftsift.engine import Engine
from liftsift.formatting import quoted
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.validate.events.time_range import LONG_SILENCE
from liftsift.tasks.validate.findings import Finding, none_of
from liftsift.timeline import DAY, micros


def freshness(engine: Engine, dataset: Dataset) -> Finding | None:
    """Enrolment may close before the experiment does, so exposures are judged only where there is no log."""
    spec, timeline = dataset.spec, dataset.timeline
    if not (spec.end or spec.schedule):
        return None
    tables = dataset.logs or ({spec.main_source: dataset.units} if spec.schedule else {})
    newest = {name: found for name, table in tables.items() if (found := _newest(dataset, table))}
    if not newest:
        return None
    stale = [name for name, (_, is_stale) in newest.items() if is_stale]
    sentences = [
        f"{quoted(name)} {'stops at' if stale else 'runs to'} {timeline.text(newest[name][0])}."
        for name in stale or newest
    ]
    advice = (
        f"The readout runs to {timeline.text(timeline.cutoff)}, and counts that silence as zero. "
        "Mend the feed, or set `end` or the as-of time to where it stops."
    )
    return Finding("freshness", len(stale), [none_of(len(stale))], " ".join(sentences), advice)


def _newest(dataset: Dataset, table: Table) -> tuple[int, bool] | None:
    """The time of the newest row, or with no times of the newest file, and whether that is stale."""
    allowed, cutoff = micros(dataset.spec.stale_after), dataset.timeline.cutoff
    if not table.times:
        if not (dataset.spec.schedule and table.files):
            return None
        written = max(file.modified for file in table.files) // 1000
        return written, written + (allowed or DAY) < cutoff
    extent = table.extent if dataset.logs else dataset.cohort.extent
    if extent is None or extent.first >= cutoff:
        return None
    needed, last = cutoff if dataset.logs else dataset.cohort.eligible.until, extent.last + DAY * table.date_only
    if allowed:
        return extent.last, needed - last > allowed
    return extent.last, extent.open_time(dataset.timeline, last, needed) > max(DAY, LONG_SILENCE * extent.usual_gap)
