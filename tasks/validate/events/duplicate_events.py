"""The check for events that were sent or loaded twice."""

from dataclasses import dataclass

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import counted, listing, percent, quoted
from liftsift.spec.fixes import Mend, told
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.aggregate.event_diagnostics import Survey
from liftsift.tasks.ingest import Dataset, Table, column_name_hints
from liftsift.tasks.validate.findings import Finding, Suspicion, none_of
from liftsift.timeline import HOUR

# Where one id has several lines, this share of them can be alike by chance, unless one variant has clearly more.
ALIKE_LINES, LOPSIDED, TIMES = 0.03, 1e-4, 5
# With no hint in its name, a column is an id if this share of its repeats are copies, of many kinds or sent at once.
MOSTLY, MANY, AT_ONCE = 0.8, 20, HOUR // 60
# Fewer repeats than this many standard deviations of the number of events cannot move a verdict.
HARMLESS = 0.05


@dataclass(frozen=True)
class _Copies:
    """Of one log. With no `mend`, they are not suspect."""

    count: int
    told: str
    mend: Mend | None


def duplicate_events(engine: Engine, dataset: Dataset, survey: Survey) -> Finding | None:
    if not dataset.logs:
        return None
    found = {name: copies for name in dataset.logs if survey.alike[name] and (copies := _copies(engine, dataset, name))}
    suspect = {name: each.mend for name, each in found.items() if each.mend}
    many = [name for name in suspect if found[name].count > HARMLESS * dataset.logs[name].placed.events ** 0.5]
    sentences, mends = [each.told for each in found.values()], list(suspect.values())
    message = " ".join([*sentences, "All are counted."]) if found else "No event repeats another."
    advice = f"If they were sent or loaded twice, they inflate sums and counts: set {told(mends)}."
    metrics = [metric for name in many for metric in dataset.spec.metrics_on(name)]
    suspicion = Suspicion(f"events in {listing(map(quoted, many))} seem to be logged twice", metrics) if many else None
    count = sum(each.count for each in found.values())
    return Finding("duplicate_events", count, [none_of(len(suspect))], message, advice, mends, suspicion)


def _copies(engine: Engine, dataset: Dataset, name: str) -> _Copies | None:
    """Among the events of the experiment's units. Rows with no time of day can be alike and still be no copies."""
    table, source = dataset.logs[name], dataset.spec.events[name]
    link, timed = table.link(dataset.units), "moment IS NOT NULL" if table.times else "TRUE"
    engine.view(
        "own_rows",
        f"SELECT * FROM {table.name} JOIN (SELECT {link}, arm FROM cohort) AS c USING ({link}) WHERE {timed}",
    )
    under_ids = [
        copies for column in table.watched.event_ids if (copies := _under_one_id(engine, dataset, name, column))
    ]
    if under_ids:
        return max(under_ids, key=lambda each: (bool(each.mend), each.count))
    if not (count := engine.repeats("own_rows", "row_hash")):
        return None
    columns = [source.id, *filter(None, [source.time]), *table.watched.filled]
    mend = Mend.of_source(name, "unique", columns, guess=True) if table.times and not table.date_only else None
    return _Copies(count, f"{_some(count, name, table)} repeat another in every column.", mend)


def _under_one_id(engine: Engine, dataset: Dataset, name: str, column: str) -> _Copies | None:
    """Copies agree in their content. Rows at one time that another id tells apart are lines, and no copies."""
    table, unit = dataset.logs[name], dataset.logs[name].link(dataset.units)
    own, others = table.extras[column], [table.extras[each] for each in table.watched.event_ids if each != column]
    engine.view(
        "identified", f"SELECT *, hash({unit}, {own}, content) AS copy_hash FROM own_rows WHERE {own} IS NOT NULL"
    )
    if not engine.repeats("identified", "copy_hash"):
        return None
    other = f"hash({', '.join(others) or 0})"
    engine.table(
        "events_by_id",
        f"""SELECT arm, {unit}, {own}, content, count(*) AS sent, max(moment) AS latest,
                   max(moment) - min(moment) AS apart,
                   CASE WHEN min({other}) = max({other}) OR min(moment) < max(moment)
                        THEN count(*) - 1 ELSE 0 END AS copies
            FROM identified GROUP BY 1, 2, 3, 4""",
    )
    rows, ids, values, kinds, quick, first, last = engine.row(
        f"""SELECT sum(sent), count(DISTINCT hash({unit}, {own})), count(DISTINCT {own}), count(DISTINCT content),
                   sum(CASE WHEN apart <= {AT_ONCE} THEN copies ELSE 0 END),
                   min(CASE WHEN copies > 0 THEN latest END), max(CASE WHEN copies > 0 THEN latest END)
            FROM events_by_id"""
    )
    arms, *by_arm = zip(
        *engine.rows("SELECT arm, sum(copies), count(*) FROM events_by_id GROUP BY 1 ORDER BY 1"), strict=True
    )
    counts = np.array(by_arm, dtype=np.int64)
    copies, extra = int(counts[0].sum()), rows - ids
    is_id = column_name_hints.is_named(column, column_name_hints.EVENT_ID) or (
        copies >= max(MOSTLY * extra, MANY) and (kinds >= MANY or quick >= MOSTLY * copies)
    )
    if not (copies and is_id):
        return None
    rates = counts[0] / counts.sum(axis=0)
    is_lopsided = independence_p(counts) < LOPSIDED and bool(rates.max() > TIMES * rates.min())
    if copies < ALIKE_LINES * extra and not is_lopsided:
        return _Copies(copies, f"{_some(copies, name, table)} are alike lines of one {quoted(column)}.", None)
    shares = listing(
        f"{percent(rate)} in {quoted(dataset.cohort.variants[arm])}" for arm, rate in zip(arms, rates, strict=True)
    )
    when = f", from {dataset.timeline.text(first)} to {dataset.timeline.text(last)}" if table.times else ""
    columns = [
        *[dataset.spec.events[name].id] * (values < ids),
        column,
        *(table.watched.filled if copies < extra else ()),
    ]
    mend = Mend.of_source(name, "unique", columns if len(columns) > 1 else column)
    return _Copies(
        copies,
        f"{_some(copies, name, table)} repeat an event under its {quoted(column)}{when}{f': {shares}' * is_lopsided}.",
        mend,
    )


def _some(count: int, name: str, table: Table) -> str:
    return f"{counted(count, 'row')} of {quoted(name)} ({percent(count / table.rows)})"
