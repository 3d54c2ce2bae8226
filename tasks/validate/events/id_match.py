"""The check that an event log and the unit table use the same kind of id."""

from typing import NamedTuple

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import format_percent, pluralize, quote
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.tasks.aggregate.events.block_events import BlockLogs
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.ingest.events.join_to_units import EVENTS
from liftsift.tasks.validate.events.event_check import EventCheck
from liftsift.tasks.validate.events.lost_events import REFORMATTED, LostEvents, find_lost_events
from liftsift.tasks.validate.findings import Finding, Limit, PossibleBias, must_be_zero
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


class EventMatch(EventCheck[dict[str, int]]):
    """Counts the units that appear in each event log, and checks that the logs' ids match the units' ids."""

    name = "event_match"

    def __init__(self, dataset: Dataset) -> None:
        self._log_names = list(dataset.logs)

    def summarise(self, logs: BlockLogs) -> dict[str, int]:
        counts = {}
        for name in self._log_names:
            has_events = np.zeros(logs.unit_count, dtype=bool)
            for side in logs.block[EVENTS, name]:
                has_events[side["row"].take(find_runs(side["row"])[0])] = True
            counts[name] = int(has_events.sum())
        return counts

    def judge(self, engine: Engine, dataset: Dataset, summary: dict[str, int]) -> Finding | None:
        return _report_match_rates(engine, dataset, summary)


def _report_match_rates(engine: Engine, dataset: Dataset, units_with_events: dict[str, int]) -> Finding | None:
    """Report how many of each event log's ids match a unit's.

    A log may cover far more people than the experiment, or far fewer, so the match rate is of the smaller set of ids.
    """
    sentences, limits, unmatched_ids, losses = [], [], 0, dict[str, LostEvents]()
    for name, table in dataset.logs.items():
        seen, matched = units_with_events[name], None
        identified_rows = table.rows - table.counts.missing_by_column[dataset.spec.events[name].id]
        if seen and dataset.cohort_events[name].matched_rows == identified_rows:
            overlap = _IdOverlap(seen, "", seen, seen, "")
        else:
            matched, overlap = _match_ids(engine, dataset.unit_table, table)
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
        can_nearly_match = matched_ids < log_ids and table.join_column(dataset.unit_table) == "id"
        if matched and can_nearly_match and (misses := _find_near_misses(engine, matched)).total:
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
        if lost := find_lost_events(engine, dataset, name, matched):
            losses[name] = lost
            limits.append(must_be_zero(1))
            sentences.append(lost.description)
        if matched:
            engine.drop_table(matched)
    if not sentences:
        return None
    advice = "Check that both `id` columns hold the same kind of id, written the same way."
    possible_bias = None
    if uneven := {name: lost for name, lost in losses.items() if lost.imbalance}:
        worst = max(uneven.values(), key=lambda lost: lost.imbalance)
        metrics = [metric for name in uneven for metric in dataset.spec.metrics_on(name)]
        cause = "The variants differ in how many of their events fail to match a unit's id."
        possible_bias = PossibleBias(
            cause, metrics, relative_bias=worst.imbalance, advice=worst.advice, can_hide_effect=True
        )
    advice = " ".join(dict.fromkeys(lost.advice for lost in losses.values())) or advice
    return Finding("event_match", unmatched_ids, limits, " ".join(sentences), advice, possible_bias=possible_bias)


def _match_ids(engine: Engine, units: Table, event_log: Table) -> tuple[str, _IdOverlap]:
    """Count the ids that the unit table and an event log have in common.

    Also return a table with each id in `ours` if the unit table has it, and in `theirs` if the event log does.
    """
    key = event_log.join_column(units)
    unit_ids = f"(SELECT DISTINCT {key} AS ours FROM {units.name} WHERE {key} IS NOT NULL)"
    log_ids = f"(SELECT DISTINCT {key} AS theirs FROM {event_log.name} WHERE {key} IS NOT NULL)"
    matched = engine.table(f"SELECT ours, theirs FROM {log_ids} AS e FULL JOIN {unit_ids} AS u ON ours = theirs")
    query = f"""SELECT count(ours), min(ours::VARCHAR), count(theirs), count(CASE WHEN ours = theirs THEN 1 END),
                      min(CASE WHEN ours IS NULL THEN theirs::VARCHAR END) FROM {matched}"""
    return matched, _IdOverlap(*engine.row(query))


def _find_near_misses(engine: Engine, matched: str) -> _NearMisses:
    """Count the unmatched ids in the table `matched` that would match but for case, separators or leading zeros."""
    only_in_log = f"SELECT id, {REFORMATTED} AS plain FROM (SELECT theirs AS id FROM {matched} WHERE ours IS NULL)"
    only_in_units = f"SELECT id, {REFORMATTED} AS plain FROM (SELECT ours AS id FROM {matched} WHERE theirs IS NULL)"
    query = f"""SELECT count(DISTINCT e.id), min(e.id), arg_min(u.id, e.id)
                FROM ({only_in_log}) AS e JOIN ({only_in_units}) AS u USING (plain)"""
    return _NearMisses(*engine.row(query))
