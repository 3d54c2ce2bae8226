"""Checks on event logs and on times."""

from collections.abc import Iterator

from liftsift.engine import Engine
from liftsift.formats import counted, percent, quoted
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.validate.findings import Finding, Limit, none_of
from liftsift.timeline import DAY, micros

LEAST_MATCHING_SHARE = 0.1
# With this many ids in a log, sharing none with the units is no accident.
ENOUGH_IDS = 20
# A silence this many times the log's usual gap between events is no accident either.
LONG_SILENCE = 10


def event_match(engine: Engine, dataset: Dataset) -> Finding | None:
    """A log may cover far more people than the experiment, or far fewer, but not both at once."""
    if not dataset.logs:
        return None
    sentences, limits, unmatched = [], [], 0
    for name, table in dataset.logs.items():
        units, example, ids, shared, stranger = _match_ids(engine, dataset.units, table)
        if not ids:
            continue
        overlap = shared / min(ids, units)
        limits += [Limit(overlap, low=LEAST_MATCHING_SHARE), none_of(not shared and ids >= ENOUGH_IDS, "critical")]
        unmatched += ids - shared
        sentences.append(
            f"Of {counted(ids, 'id')} in {quoted(name)}, {shared:,} ({percent(shared / ids)}) are among the units."
        )
        # Integers can be written in only one way.
        if shared < ids and table.link(dataset.units) == "id" and (misses := _near_misses(engine))[0]:
            limits += [none_of(misses[0]), Limit(misses[0], "critical", high=ENOUGH_IDS - 1)]
            sentences.append(
                f"Another {misses[0]:,} miss only by how they are written, such as {quoted(misses[1])} "
                f"for {quoted(misses[2])}."
            )
        elif overlap < LEAST_MATCHING_SHARE:
            sentences.append(
                f"The join matches almost nothing: its ids look like {quoted(stranger)}, "
                f"and the units' like {quoted(example)}."
            )
    engine.drop_table("matched")
    advice = "Check that both `id` columns hold the same kind of id, written alike."
    return Finding("event_match", unmatched, limits, " ".join(sentences), advice) if sentences else None


def _match_ids(engine: Engine, units: Table, log: Table) -> tuple[int, str, int, int, str]:
    """The number of the units' ids and one of them, the number of the log's, how many are shared, and one that is not.

    If any may not be, it creates `matched`: each id, as `ours` if the units have it and `theirs` if the log does.
    """
    if (seen := log.placed.units) and not log.placed.strangers:
        return seen, "", seen, seen, ""
    key = log.link(units)
    ids = f"(SELECT DISTINCT {key} AS {{}} FROM {{}} WHERE {key} IS NOT NULL)"
    ours, theirs = ids.format("ours", units.name), ids.format("theirs", log.name)
    engine.table("matched", f"SELECT ours, theirs FROM {theirs} AS e FULL JOIN {ours} AS u ON ours = theirs")
    return engine.row(
        """SELECT count(ours), min(ours::VARCHAR), count(theirs), count(CASE WHEN ours = theirs THEN 1 END),
                  min(CASE WHEN ours IS NULL THEN theirs::VARCHAR END) FROM matched"""
    )


def _near_misses(engine: Engine) -> tuple[int, str, str]:
    """Ids with no partner that would have one but for case, separators or leading zeros.

    Short ids of mixed case are alike by chance, so case is passed over only in hexadecimal ids and e-mail addresses.
    """
    plain = """ltrim(regexp_replace(CASE WHEN regexp_full_match(id, '[[:xdigit:]{}-]{12,}|.+@.+')
                                         THEN lower(id) ELSE id END,
                                    '[ ,{}]|\\b-', '', 'g'), '0')"""
    lonely = "SELECT id, {} AS plain FROM (SELECT {} AS id FROM matched WHERE {} IS NULL)"
    count, theirs, ours = engine.row(
        f"""SELECT count(DISTINCT e.id), min(e.id), arg_min(u.id, e.id)
            FROM ({lonely.format(plain, "theirs", "ours")}) AS e
            JOIN ({lonely.format(plain, "ours", "theirs")}) AS u USING (plain)"""
    )
    return count, theirs, ours


def duplicate_events(engine: Engine, dataset: Dataset) -> Finding | None:
    """Rows with no time of day can be alike and still be different events."""
    if not dataset.logs:
        return None
    sentences, total, suspect = [], 0, 0
    for name, table in dataset.logs.items():
        if count := _repeats(engine, dataset, table):
            sentences.append(
                f"{counted(count, 'row')} of {quoted(name)} ({percent(count / table.rows)}) "
                "repeat another in every column."
            )
            total, suspect = total + count, suspect + (count if table.times and not table.date_only else 0)
    message = " ".join([*sentences, "All are counted."]) if sentences else "No event repeats another in every column."
    return Finding(
        "duplicate_events", total, [none_of(suspect)], message, "Remove any that were logged or loaded twice."
    )


def _repeats(engine: Engine, dataset: Dataset, table: Table) -> int:
    """Among the events of the experiment's units. Columns that no metric reads are read only if they may matter."""
    if not table.placed.alike:
        return 0
    link = table.link(dataset.units)
    timed = "moment IS NOT NULL" if table.times else "TRUE"
    engine.view(
        "own_rows",
        f"SELECT row_hash FROM {table.name} JOIN (SELECT {link} FROM cohort) AS c USING ({link}) WHERE {timed}",
    )
    return engine.repeats("own_rows", "row_hash")


def time_range(engine: Engine, dataset: Dataset) -> Finding | None:
    if not any(table.times for table in dataset.tables.values()):
        return None
    timeline, cohort = dataset.timeline, dataset.cohort
    facts, doubts, early, late = [], [], 0, 0
    if dataset.units.times:
        early, late = engine.row(
            f"""SELECT count(*) FILTER (WHERE {"FALSE" if cohort.since is None else f"moment < {cohort.since}"}),
                       count(*) FILTER (WHERE moment >= {timeline.cutoff})
                FROM {dataset.units.name} WHERE {cohort.complete}"""
        )
    if dataset.units.times and cohort.first is not None and cohort.last is not None:
        facts.append(f"Exposures run from {timeline.text(cohort.first)} to {timeline.text(cohort.last)}.")
    if late:
        facts.append(f"Left out: {counted(late, 'exposure')} after the end or the as-of time.")
    if early:
        doubts.append(f"Left out: {counted(early, 'exposure')} before `start`.")
    for name, table in dataset.logs.items():
        doubts += _gaps(engine, dataset, name, table)
    message = " ".join([*doubts, *facts]) or "The logs' times fit the experiment."
    return Finding("time_range", early + late, [none_of(len(doubts))], message)


def _gaps(engine: Engine, dataset: Dataset, name: str, table: Table) -> Iterator[str]:
    """Where a log does not cover the time that its metrics need, silence would be taken for zero."""
    spec, timeline, cohort = dataset.spec, dataset.timeline, dataset.cohort
    if not table.rows:
        return
    if table.times is None or cohort.first is None or cohort.last is None:
        if table.times or cohort.first is not None:
            yield f"Events in {quoted(name)} cannot be placed before or after exposure, so all of them count."
        return
    first, last, count = table.counts.first, table.counts.last, table.counts.timed
    if first is None or last is None:
        return
    tolerance = max(DAY, LONG_SILENCE * (last - first) / count)
    longest = max((micros(m.delay) + micros(m.window) for m in spec.metrics_on(name).values()), default=0)
    needed_until = min(timeline.cutoff, cohort.last + longest)
    # With an end or a schedule, `freshness` asks for more.
    stops = not (spec.end or spec.schedule) and needed_until - (last + DAY * table.date_only) > tolerance
    if stops and not table.goes_on(engine, "after"):
        yield (
            f"{quoted(name)} stops at {timeline.text(last)}, but its metrics run to {timeline.text(needed_until)} and "
            "count that silence as zero. If the log is incomplete, set `end` or the as-of time to where it stops."
        )
    needed_from = cohort.first - spec.pre_days * DAY
    if first - needed_from > tolerance and not table.goes_on(engine, "before"):
        need = "the pre-period" if spec.pre_days else "the experiment"
        yield f"{quoted(name)} begins at {timeline.text(first)}, but {need} begins at {timeline.text(needed_from)}."
