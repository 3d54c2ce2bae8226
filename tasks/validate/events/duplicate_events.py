"""The check that each event is in its log once: not sent twice, amended by a later row, or repeated on its lines."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from liftsift.engine import Engine, Sql, fast_hash
from liftsift.engine.count_duplicates import count_sorted_duplicates
from liftsift.formatting import format_percent, join_names, pluralize, quote
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.stats.estimation.accumulators.merging import merge
from liftsift.tasks.aggregate.events.block_events import BlockLogs
from liftsift.tasks.ingest import Dataset, Table, column_purpose_by_name
from liftsift.tasks.ingest.events.join_to_units import EVENTS, BlockEvents
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.diagnostic_columns import DiagnosticColumns
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.validate.events.event_check import EventCheck
from liftsift.tasks.validate.events.resent_events import (
    IMBALANCE_ALPHA,
    IMBALANCE_RATIO,
    RESEND_DELAY,
    Repeats,
    plan_resend_searches,
)
from liftsift.tasks.validate.events.shared_keys import (
    Duplicates,
    declare_version_columns,
    find_repeated_total,
    find_versions,
)
from liftsift.tasks.validate.findings import Finding, PossibleBias, must_be_zero
from liftsift.tasks.validate.wording import inflect, label_names

# Where one id has several line items, as an order does, this proportion of them can be identical by chance, unless
# the variants' duplicate rates differ.
MAX_IDENTICAL_LINE_ITEMS = 0.03
# A column whose name gives no hint is an event id if this proportion of its repeats, and at least this many, are
# duplicates. The rows must also have that many different contents, or the duplicates mostly come within a minute.
MIN_DUPLICATE_PROPORTION = 0.8
MIN_DUPLICATES = 20
# Fewer duplicates than this many standard deviations of the number of events cannot change a verdict.
NEGLIGIBLE_DEVIATIONS = 0.05
COPY_HASH = "block_copy_hash"
# An odd number, which spreads small numbers over the bits of a key.
HASH_MULTIPLIER = 0x1E3779B97F4A7C15


class _Summary(NamedTuple):
    """Each log's number of possible `copies`, and what each search for resent events found."""

    copies: dict[str, int]
    repeats: list[Repeats]

    def merge(self, other: "_Summary") -> "_Summary":
        return _Summary(merge(self.copies, other.copies), merge(self.repeats, other.repeats))


class DuplicateEvents(EventCheck[_Summary]):
    """Counts each log's possible duplicates by their hashes, and queries the log only if there are any."""

    name = "duplicate_events"

    def __init__(self, dataset: Dataset) -> None:
        self._event_ids = {name: len(table.diagnostic_columns.event_ids) for name, table in dataset.logs.items()}
        self._resend_searches = plan_resend_searches(dataset)

    @staticmethod
    def declare_columns(scan: Scan, needs: RequiredColumns, diagnostic: DiagnosticColumns) -> dict[str, Sql]:
        """Declare a hash of each whole row, one of its content, and one for each possible event id."""

        def hashed(names: Iterable[str]) -> str:
            return fast_hash(*dict.fromkeys(scan.columns[name].sql for name in names))

        read = [name for name in needs.columns if name not in needs.keys.values()]
        columns: dict[str, Sql] = {"row_hash": hashed(scan.columns), "content": hashed(diagnostic.content_columns)}
        # These hashes only tell whether the log is worth searching, so their collisions cost nothing but time.
        rough = f"hash({', '.join(dict.fromkeys(scan.columns[name].sql for name in read)) or 0})"
        if not (event_ids := diagnostic.event_ids):
            return columns | {COPY_HASH: f"({rough} % 32768)::SMALLINT"}
        time = scan.columns[needs.source.time].sql if needs.source.time else 0
        for index, event_id in enumerate(scan.columns[name].sql for name in event_ids):
            key = f"CASE WHEN {event_id} IS NULL THEN hash({rough}, {time}) ELSE {fast_hash(event_id)} END"
            columns[f"{COPY_HASH}{index}"] = f"({key} % {2**62})::BIGINT"
        return columns | {"other_ids": hashed(event_ids)} | declare_version_columns(scan, needs, diagnostic)

    def summarise(self, logs: BlockLogs) -> _Summary:
        copies = {name: _count_possible_copies(logs.block[EVENTS, name], ids) for name, ids in self._event_ids.items()}
        return _Summary(copies, [search.summarise(logs) for search in self._resend_searches])

    def judge(self, engine: Engine, dataset: Dataset, summary: _Summary) -> Finding:
        copies, repeats = summary
        finding = _report_duplicates(engine, dataset, [name for name in dataset.logs if copies[name]])
        if finding.possible_bias:
            return finding
        resent = (search.judge(dataset, own) for search, own in zip(self._resend_searches, repeats, strict=True))
        return next(filter(None, resent), finding)


def _count_possible_copies(events: BlockEvents, event_ids: int) -> int:
    """Count the events that agree with another in their unit and hash, and if the log has no event id in their time."""
    if event_ids:
        # Copies of an event with an id may lie on both sides of exposure.
        keys = [
            np.concatenate(
                [side[f"{COPY_HASH}{index}"] + side["row"].astype(np.int64) * HASH_MULTIPLIER for side in events]
            )
            for index in range(event_ids)
        ]
    else:
        keys = []
        for side in events:
            starts, stops = find_runs(side["row"], side["time"])
            if len(starts) < len(side["row"]):
                keys.append(np.repeat(starts << 16, stops - starts) + side[COPY_HASH])
    return sum(count_sorted_duplicates(np.sort(own)) for own in keys)


def _report_duplicates(engine: Engine, dataset: Dataset, log_names: list[str]) -> Finding:
    """Search some event logs for duplicates among the events of the experiment's units, and suggest a `unique` key."""
    sentences, fixes, biased_logs, count = [], [], [], 0
    for name in log_names:
        if not (duplicates := _find_duplicates(engine, dataset, name)):
            continue
        sentences.append(duplicates.description)
        count += duplicates.rows
        if duplicates.fixes:
            fixes += duplicates.fixes
            if duplicates.rows > NEGLIGIBLE_DEVIATIONS * dataset.cohort_events[name].events ** 0.5:
                biased_logs.append(name)
    message = " ".join([*sentences, "The metrics count every row."]) if sentences else "No event is logged twice."
    if sentences and not fixes:
        message += " Real events can look alike, so this is not a warning. If they are copies, set `unique`."
    advice = f"If each event should count once, the extra rows distort sums and counts: set {describe_fixes(fixes)}."
    possible_bias = None
    if biased_logs:
        metrics = [metric for name in biased_logs for metric in dataset.spec.metrics_on(name)]
        cause = f"Some events in the {label_names('event log', biased_logs)} seem to be logged more than once."
        possible_bias = PossibleBias(cause, metrics)
    return Finding("duplicate_events", count, [must_be_zero(len(fixes))], message, advice, fixes, possible_bias)


def _find_duplicates(engine: Engine, dataset: Dataset, log_name: str) -> Duplicates | None:
    """Return an event log's duplicates: rows that repeat under an event id, or else rows that repeat in every column.

    Rows with no time of day can be identical and still be separate events, so they get no fix.
    """
    table, source = dataset.logs[log_name], dataset.spec.events[log_name]
    unit_key = table.join_column(dataset.unit_table)
    has_time = "time_us IS NOT NULL" if table.is_timed else "TRUE"
    own_rows = engine.view(
        f"SELECT * FROM {table.name} JOIN (SELECT {unit_key}, arm FROM {dataset.cohort.table}) AS c "
        f"USING ({unit_key}) WHERE {has_time}",
    )
    searches = product((find_versions, find_repeated_total, _find_duplicates_by_id), table.diagnostic_columns.event_ids)
    if candidates := list(filter(None, (find(engine, dataset, log_name, own_rows, name) for find, name in searches))):
        return max(candidates, key=lambda duplicates: (len(duplicates.fixes), duplicates.rows))
    if not (count := engine.count_duplicates(f"SELECT row_hash FROM {own_rows}")):
        return None
    fixes = []
    if table.is_timed and not table.date_only:
        columns = [source.id, *filter(None, [source.time]), *table.diagnostic_columns.complete_columns]
        fixes = [SpecFix.of_source(log_name, "unique", columns, guess=True)]
    return Duplicates(count, f"{_describe_repeats(count, log_name, table)} another row in every column.", fixes)


def _find_duplicates_by_id(
    engine: Engine, dataset: Dataset, log_name: str, own_rows: str, id_column: str
) -> Duplicates | None:
    """Return the rows that repeat another's unit, content and `id_column`, or None if that column is no event id.

    Rows with the same timestamp that another id column tells apart are line items, not duplicates. The view `own_rows`
    must hold the events of the experiment's units.
    """
    table = dataset.logs[log_name]
    unit_key, event_id = table.join_column(dataset.unit_table), table.diagnostic_columns.sql_names[id_column]
    copy_hash = fast_hash(unit_key, event_id, "content")
    identified = engine.view(f"SELECT *, {copy_hash} AS copy_hash FROM {own_rows} WHERE {event_id} IS NOT NULL")
    if not engine.count_duplicates(f"SELECT copy_hash FROM {identified}"):
        return None
    other_ids = [
        table.diagnostic_columns.sql_names[column]
        for column in table.diagnostic_columns.event_ids
        if column != id_column
    ]
    other_ids_hash = fast_hash(*other_ids)
    events_by_id = engine.table(
        f"""SELECT arm, {unit_key}, {event_id}, content, count(*) AS sent, max(time_us) AS latest,
                   max(time_us) - min(time_us) AS apart,
                   CASE WHEN min({other_ids_hash}) = max({other_ids_hash}) OR min(time_us) < max(time_us)
                        THEN count(*) - 1 ELSE 0 END AS copies
            FROM {identified} GROUP BY 1, 2, 3, 4""",
    )
    rows, unit_id_pairs, distinct_ids, distinct_contents, quick_resends, first_time, last_time = engine.row(
        f"""SELECT sum(sent), count(DISTINCT {fast_hash(unit_key, event_id)}), count(DISTINCT {event_id}),
                   count(DISTINCT content), sum(CASE WHEN apart <= {RESEND_DELAY} THEN copies ELSE 0 END),
                   min(CASE WHEN copies > 0 THEN latest END), max(CASE WHEN copies > 0 THEN latest END)
            FROM {events_by_id}"""
    )
    by_arm = engine.rows(f"SELECT arm, sum(copies), count(*) FROM {events_by_id} GROUP BY 1 ORDER BY 1")
    arms, duplicates_by_arm, originals_by_arm = np.array(by_arm, dtype=np.int64).T
    duplicates = int(duplicates_by_arm.sum())
    repeats = rows - unit_id_pairs  # Rows that repeat a unit and an id, whatever their content.
    is_event_id = column_purpose_by_name.is_named(id_column, column_purpose_by_name.EVENT_ID) or (
        duplicates >= max(MIN_DUPLICATE_PROPORTION * repeats, MIN_DUPLICATES)
        and (distinct_contents >= MIN_DUPLICATES or quick_resends >= MIN_DUPLICATE_PROPORTION * duplicates)
    )
    if not (duplicates and is_event_id):
        return None

    rates = duplicates_by_arm / (duplicates_by_arm + originals_by_arm)
    p_value = independence_p(np.array([duplicates_by_arm, originals_by_arm]))
    is_imbalanced = p_value < IMBALANCE_ALPHA and bool(rates.max() > IMBALANCE_RATIO * rates.min())
    description = f"{_describe_repeats(duplicates, log_name, table)} another row with the same {quote(id_column)}"
    if duplicates < MAX_IDENTICAL_LINE_ITEMS * repeats and not is_imbalanced:
        return Duplicates(duplicates, f"{description}, which is normal for identical line items.", [])
    if table.is_timed:
        description += f", from {dataset.timeline.text(first_time)} to {dataset.timeline.text(last_time)}"
    if is_imbalanced:
        description += ": " + join_names(
            f"{format_percent(rate)} in {quote(dataset.cohort.variants[arm])}"
            for arm, rate in zip(arms, rates, strict=True)
        )

    key = [id_column]
    if distinct_ids < unit_id_pairs:  # Different units reuse the same ids.
        key.insert(0, dataset.spec.events[log_name].id)
    if duplicates < repeats:  # Some rows with the same id are separate line items.
        key += table.diagnostic_columns.complete_columns
    fix = SpecFix.of_source(log_name, "unique", key if len(key) > 1 else id_column)
    return Duplicates(duplicates, f"{description}.", [fix])


def _describe_repeats(count: int, log_name: str, table: Table) -> str:
    """Return the start of a sentence, such as `In the event log "orders", 12 rows (2.0%) repeat`."""
    rows = f"{pluralize(count, 'row')} ({format_percent(count / table.rows)})"
    return f"In the event log {quote(log_name)}, {rows} {inflect(count, 'repeats', 'repeat')}"
