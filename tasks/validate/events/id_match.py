"""The check that a log and the unit table have the same kind of id."""

from liftsift.engine import Engine
from liftsift.formatting import counted, percent, quoted
from liftsift.tasks.aggregate.event_diagnostics import Survey
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.validate.findings import Finding, Limit, none_of

LEAST_MATCHING_SHARE = 0.1
# With this many ids in a log, sharing none with the units is no accident.
ENOUGH_IDS = 20


def event_match(engine: Engine, dataset: Dataset, survey: Survey) -> Finding | None:
    """A log may cover far more people than the experiment, or far fewer, but not both at once."""
    if not dataset.logs:
        return None
    sentences, limits, unmatched = [], [], 0
    for name, table in dataset.logs.items():
        units, example, ids, shared, stranger = _match_ids(engine, dataset.units, table, survey.seen[name])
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


def _match_ids(engine: Engine, units: Table, log: Table, seen: int) -> tuple[int, str, int, int, str]:
    """The number of the units' ids and one of them, the number of the log's, how many are shared, and one that is not.

    If any may not be, it creates `matched`: each id, as `ours` if the units have it and `theirs` if the log does.
    """
    if seen and not log.placed.strangers:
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
