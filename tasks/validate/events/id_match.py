"""The check that an event log and the unit table use the same kind of id."""

from typing import NamedTuple

from liftsift.engine import Engine
from liftsift.formatting import format_percent, pluralize, quote
from liftsift.tasks.aggregate.event_diagnostics import EventDiagnostics
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.validate.findings import Finding, Limit, must_be_zero
from liftsift.tasks.validate.wording import inflect

# A join warns if it matches under this proportion of the ids on its smaller side.
MIN_MATCH_RATE = 0.1
# With this many ids in an event log, matching none of them, or missing them by formatting alone, is no accident.
MIN_IDS_TO_FAIL = 20


class _IdOverlap(NamedTuple):
    """The numbers of distinct ids in the unit table, in an event log and in both, with examples for the message."""

    unit_ids: int
    example_unit_id: str
    log_ids: int
    matched_ids: int
    example_unmatched_id: str


class _NearMisses(NamedTuple):
    """The number of an event log's ids that differ from a unit's only in formatting, and one such pair."""

    total: int
    example_log_id: str
    example_unit_id: str


def check_event_match(engine: Engine, dataset: Dataset, diagnostics: EventDiagnostics) -> Finding | None:
    """Check that each event log's ids match the units' ids.

    A log may cover far more people than the experiment, or far fewer, so the match rate is of the smaller set of ids.
    """
    if not dataset.logs:
        return None
    sentences, limits, unmatched_ids = [], [], 0
    for name, table in dataset.logs.items():
        overlap = _match_ids(engine, dataset.units, table, diagnostics.seen[name])
        log_ids, matched_ids = overlap.log_ids, overlap.matched_ids
        if not log_ids:
            continue
        match_rate = matched_ids / min(log_ids, overlap.unit_ids)
        limits.append(Limit(match_rate, low=MIN_MATCH_RATE))
        limits.append(must_be_zero(not matched_ids and log_ids >= MIN_IDS_TO_FAIL, "critical"))
        unmatched_ids += log_ids - matched_ids
        sentences.append(
            f"Of {pluralize(log_ids, 'id')} in the event log {quote(name)}, {matched_ids:,} "
            f"({format_percent(matched_ids / log_ids)}) {inflect(matched_ids, 'is', 'are')} in the unit table."
        )
        # Integer ids can be written in only one way, so only text ids can nearly match.
        can_nearly_match = matched_ids < log_ids and table.link(dataset.units) == "id"
        if can_nearly_match and (misses := _find_near_misses(engine)).total:
            limits += [must_be_zero(misses.total), Limit(misses.total, "critical", high=MIN_IDS_TO_FAIL - 1)]
            sentences.append(
                f"Another {pluralize(misses.total, 'id')} would match if written the same way in both, "
                f"such as {quote(misses.example_log_id)} for {quote(misses.example_unit_id)}."
            )
        elif match_rate < MIN_MATCH_RATE:
            sentences.append(
                "The join matches almost nothing: "
                f"the event log's ids look like {quote(overlap.example_unmatched_id)}, "
                f"and the unit table's look like {quote(overlap.example_unit_id)}."
            )
    engine.drop_table("matched")
    if not sentences:
        return None
    advice = "Check that both `id` columns hold the same kind of id, written the same way."
    return Finding("event_match", unmatched_ids, limits, " ".join(sentences), advice)


def _match_ids(engine: Engine, units: Table, event_log: Table, units_with_events: int) -> _IdOverlap:
    """Count the ids that the unit table and an event log have in common.

    If every event is already known to belong to a unit, no query is needed. Otherwise this creates the table `matched`,
    with each id in `ours` if the unit table has it and in `theirs` if the event log does.
    """
    if units_with_events and not event_log.cohort_events.unmatched_events:
        return _IdOverlap(units_with_events, "", units_with_events, units_with_events, "")
    key = event_log.link(units)
    unit_ids = f"(SELECT DISTINCT {key} AS ours FROM {units.name} WHERE {key} IS NOT NULL)"
    log_ids = f"(SELECT DISTINCT {key} AS theirs FROM {event_log.name} WHERE {key} IS NOT NULL)"
    engine.table("matched", f"SELECT ours, theirs FROM {log_ids} AS e FULL JOIN {unit_ids} AS u ON ours = theirs")
    query = """SELECT count(ours), min(ours::VARCHAR), count(theirs), count(CASE WHEN ours = theirs THEN 1 END),
                      min(CASE WHEN ours IS NULL THEN theirs::VARCHAR END) FROM matched"""
    return _IdOverlap(*engine.row(query))


def _find_near_misses(engine: Engine) -> _NearMisses:
    """Count the unmatched ids in the table `matched` that would match but for case, separators or leading zeros.

    Short ids of mixed case can coincide by chance, so case is ignored only in hexadecimal ids and e-mail addresses.
    """
    normalized = """ltrim(regexp_replace(CASE WHEN regexp_full_match(id, '[[:xdigit:]{}-]{12,}|.+@.+')
                                              THEN lower(id) ELSE id END,
                                         '[ ,{}]|\\b-', '', 'g'), '0')"""
    only_in_log = f"SELECT id, {normalized} AS plain FROM (SELECT theirs AS id FROM matched WHERE ours IS NULL)"
    only_in_units = f"SELECT id, {normalized} AS plain FROM (SELECT ours AS id FROM matched WHERE theirs IS NULL)"
    query = f"""SELECT count(DISTINCT e.id), min(e.id), arg_min(u.id, e.id)
                FROM ({only_in_log}) AS e JOIN ({only_in_units}) AS u USING (plain)"""
    return _NearMisses(*engine.row(query))
