"""The check that the sources' times fit the experiment."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import counted, listing, percent, quoted
from liftsift.spec.fixes import Mend, told
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.ingest.totals.read_totals import counting
from liftsift.tasks.validate.findings import Finding, Suspicion, none_of
from liftsift.timeline import AGES, DAY, micros

# A silence this many times the log's usual gap between events is no accident.
LONG_SILENCE = 10
LOPSIDED = 0.001


@dataclass
class _Told:
    facts: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    count: int = 0
    suspicion: Suspicion | None = None


def time_range(engine: Engine, dataset: Dataset) -> Finding | None:
    if not any(table.times for table in dataset.tables.values()):
        return None
    found = _Told()
    if dataset.units.times:
        _exposures(engine, dataset, found)
    for name, table in dataset.logs.items():
        _strays(engine, dataset, name, table, found)
        found.doubts += _gaps(engine, dataset, name, table)
        _windows(engine, dataset, name, table, found)
    message = " ".join([*found.doubts, *found.facts]) or "The logs' times fit the experiment."
    return Finding("time_range", found.count, [none_of(len(found.doubts))], message, suspicion=found.suspicion)


def _exposures(engine: Engine, dataset: Dataset, found: _Told) -> None:
    timeline, cohort, eligible = dataset.timeline, dataset.cohort, dataset.cohort.eligible
    since = "FALSE" if eligible.since is None else f"moment < {eligible.since}"
    early, late, future = engine.row(
        f"""SELECT {counting(dataset, since)}, {counting(dataset, f"moment >= {eligible.until}")},
                   {counting(dataset, f"moment > {timeline.future}")}
            FROM {dataset.units.name} WHERE {eligible.complete}"""
    )
    found.count += early + late
    if cohort.first is not None and cohort.last is not None:
        found.facts.append(f"Exposures run from {timeline.text(cohort.first)} to {timeline.text(cohort.last)}.")
    if late > future:
        last = "`entry_end`" if eligible.until < timeline.cutoff else "the end or the as-of time"
        found.facts.append(f"Left out: {counted(late - future, 'exposure')} after {last}.")
    if future:
        found.doubts.append(f"Left out: {counted(future, 'exposure')} dated in the future. A clock is wrong.")
    if early:
        first = "before `start`" if dataset.spec.start else f"dated over {AGES // DAY // 365} years before the rest"
        found.doubts.append(f"Left out: {counted(early, 'exposure')} {first}.")
    if cohort.restarted:
        found.doubts.append(
            f"This looks like a restart: {counted(cohort.restarted, 'unit')} had been exposed by then, so their "
            "pre-period was already treated. It counts only up to that first exposure. "
            "A longer `pre_period` reaches further back."
        )


def _strays(engine: Engine, dataset: Dataset, name: str, table: Table, found: _Told) -> None:
    counts, late = table.counts, table.extent.late if table.extent else 0
    found.count += counts.ancient + counts.future + late
    if late and table.extent:
        last = dataset.timeline.text(table.extent.last)
        found.doubts.append(
            f"{quoted(name)} has only {counted(late, 'stray row')} after about {last}, so it is taken to stop there."
        )
    kinds = {"dated decades ago": counts.ancient, "dated in the future": counts.future}
    if not (table.span and any(kinds.values())):
        return
    rows = listing(
        f"{counted(count, 'row')} ({percent(count / table.rows)}) {kind}" for kind, count in kinds.items() if count
    )
    link, sizes = table.link(dataset.units), np.zeros((2, len(dataset.cohort.variants)), dtype=np.int64)
    query = f"""SELECT arm, count(CASE WHEN moment NOT BETWEEN {table.span.ancient} AND {table.span.future} THEN 1 END),
                       count(CASE WHEN moment BETWEEN exposed AND {table.span.until} THEN 1 END)
                FROM {table.name} JOIN (SELECT {link}, arm, moment AS exposed FROM cohort) AS c USING ({link})
                GROUP BY 1"""
    for arm, *own in engine.rows(query) if sum(kinds.values()) ** 2 > table.placed.events / 100 else ():
        sizes[:, arm] = own
    where = ""
    if independence_p(sizes) < LOPSIDED:
        shares = sizes[0] / np.maximum(sizes[1], 1)
        where = f", most of all in {quoted(dataset.cohort.variants[shares.argmax()])}"
        cause = f"the variants differ in how many events of {quoted(name)} have false times"
        found.suspicion = Suspicion(cause, list(dataset.spec.metrics_on(name)), bias=float(np.ptp(shares)))
    found.doubts.append(
        f"Left out of {quoted(name)}: {rows}{where}. Some clocks are wrong, and those events are lost. "
        "If the log has the server's time too, make that its `time`."
    )


def _gaps(engine: Engine, dataset: Dataset, name: str, table: Table) -> Iterator[str]:
    """Where a log does not cover the time that its metrics need, silence would be taken for zero."""
    spec, timeline, exposed, extent = dataset.spec, dataset.timeline, dataset.cohort.extent, table.extent
    if not table.rows:
        return
    if table.times is None or exposed is None:
        if table.times or exposed:
            yield f"Events in {quoted(name)} cannot be placed before or after exposure, so all of them count."
        return
    if extent is None:
        return
    tolerance = max(DAY, LONG_SILENCE * extent.usual_gap)
    longest = max((micros(m.delay) + micros(m.window) for m in spec.metrics_on(name).values()), default=0)
    needed_until = min(timeline.cutoff, exposed.last + longest)
    # With an end or a schedule, `freshness` asks for more.
    stops = extent.open_time(timeline, extent.last + DAY * table.date_only, needed_until) > tolerance
    if stops and not (spec.end or spec.schedule) and not table.goes_on(engine, "after"):
        yield (
            f"{quoted(name)} stops at {timeline.text(extent.last)}, but its metrics run to "
            f"{timeline.text(needed_until)}, and may count that silence as zero. "
            "If the log is incomplete, set `end` or the as-of time to where it stops."
        )
    needed_from = exposed.first - spec.pre_days * DAY
    if extent.open_time(timeline, needed_from, extent.first) > tolerance and not table.goes_on(engine, "before"):
        need = "the pre-period" if spec.pre_days else "the experiment"
        first, needed = timeline.text(extent.first), timeline.text(needed_from)
        yield f"{quoted(name)} begins at {first}, but {need} begins at {needed}."


def _windows(engine: Engine, dataset: Dataset, name: str, table: Table, found: _Told) -> None:
    """Open windows are to be expected at an interim look."""
    timeline, cohort, horizon = dataset.timeline, dataset.cohort, table.placed.horizon
    closing = {key: micros(m.delay) + micros(m.window) for key, m in dataset.spec.metrics_on(name).items() if m.window}
    if not (closing and cohort.extent):
        return
    exposure = "moment" if not table.date_only else f"moment - {DAY - 1}"
    still_open = {
        f"{key} {until}": f"count(CASE WHEN {exposure} > {until - closes} THEN 1 END)"
        for key, closes in closing.items()
        for until in (timeline.cutoff, horizon or timeline.cutoff)
    }
    counts, units, is_final = engine.measure("cohort", still_open), sum(cohort.units), timeline.look == "final"
    behind = {
        key: n for key in closing if horizon and (n := counts[f"{key} {horizon}"] - counts[f"{key} {timeline.cutoff}"])
    }
    if behind and horizon:
        lost = listing(f"{counted(n, 'more unit')} from {quoted(key)}" for key, n in behind.items())
        (found.doubts if is_final else found.facts).append(
            f"{quoted(name)} reaches only to {timeline.text(horizon)}, so windows that close later stay open. "
            f"That leaves out {lost}, until the log catches up."
        )
    if is_final and (most := {key: n for key in closing if (n := counts[f"{key} {timeline.cutoff}"]) > units / 2}):
        last = timeline.date(timeline.day(cohort.extent.last))
        mends = [
            Mend((), "entry_end", last),
            Mend((), "end", last + timedelta(days=-(-max(map(closing.__getitem__, most)) // DAY))),
        ]
        lost = listing(f"{percent(n / units)} of the units from {quoted(key)}" for key, n in most.items())
        found.doubts.append(
            f"Open windows leave out {lost}, so the result is that of the first to enter. "
            f"Shorten the `window`, or follow all up with {told(mends[not dataset.spec.units.time :])}."
        )
