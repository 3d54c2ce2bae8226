"""The check for events that were sent or loaded twice."""

from dataclasses import dataclass

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import format_percent, join_names, pluralize, quote
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.aggregate.event_diagnostics import EventDiagnostics
from liftsift.tasks.ingest import Dataset, Table, column_purpose_by_name
from liftsift.tasks.validate.findings import Finding, PossibleBias, must_be_zero
from liftsift.tasks.validate.wording import inflect, label_names
from liftsift.timeline import HOUR

# Where one id has several line items, as an order does, this proportion of them can be identical by chance.
MAX_IDENTICAL_LINE_ITEMS = 0.03
# That is not chance if the variants' duplicate rates differ at this significance level, and by this factor.
IMBALANCE_ALPHA = 1e-4
IMBALANCE_RATIO = 5
# A column whose name gives no hint is an event id if this proportion of its repeats, and at least this many, are
# duplicates. The rows must also have that many different contents, or the duplicates mostly come within a minute.
MIN_DUPLICATE_PROPORTION = 0.8
MIN_DUPLICATES = 20
RESEND_DELAY = HOUR // 60
# Fewer duplicates than this many standard deviations of the number of events cannot change a verdict.
NEGLIGIBLE_DEVIATIONS = 0.05


@dataclass(frozen=True)
class _Duplicates:
    """The duplicate rows in one event log."""

    count: int
    description: str
    fix: SpecFix | None
    """The `unique` key that would drop them, or None if the rows may well be separate events."""


def check_duplicate_events(engine: Engine, dataset: Dataset, diagnostics: EventDiagnostics) -> Finding | None:
    """Check each event log for duplicates among the events of the experiment's units, and suggest a `unique` key."""
    if not dataset.logs:
        return None
    sentences, fixes, biased_logs, count = [], [], [], 0
    for name, table in dataset.logs.items():
        if not diagnostics.possible_duplicates[name] or not (duplicates := _find_duplicates(engine, dataset, name)):
            continue
        sentences.append(duplicates.description)
        count += duplicates.count
        if duplicates.fix:
            fixes.append(duplicates.fix)
            if duplicates.count > NEGLIGIBLE_DEVIATIONS * table.cohort_events.events**0.5:
                biased_logs.append(name)
    message = " ".join([*sentences, "The metrics count every row."]) if sentences else "No event is logged twice."
    if sentences and not fixes:
        message += " Real events can look alike, so this is not a warning. If they are copies, set `unique`."
    advice = f"If those events were sent or loaded twice, they inflate sums and counts: set {describe_fixes(fixes)}."
    possible_bias = None
    if biased_logs:
        metrics = [metric for name in biased_logs for metric in dataset.spec.metrics_on(name)]
        cause = f"Some events in the {label_names('event log', biased_logs)} seem to be logged twice."
        possible_bias = PossibleBias(cause, metrics)
    return Finding("duplicate_events", count, [must_be_zero(len(fixes))], message, advice, fixes, possible_bias)


def _find_duplicates(engine: Engine, dataset: Dataset, log_name: str) -> _Duplicates | None:
    """Return an event log's duplicates: rows that repeat under an event id, or else rows that repeat in every column.

    Rows with no time of day can be identical and still be separate events, so they get no fix.
    """
    table, source = dataset.logs[log_name], dataset.spec.events[log_name]
    unit_key = table.link(dataset.units)
    has_time = "moment IS NOT NULL" if table.times else "TRUE"
    engine.view(
        "own_rows",
        f"SELECT * FROM {table.name} JOIN (SELECT {unit_key}, arm FROM cohort) AS c "
        f"USING ({unit_key}) WHERE {has_time}",
    )
    by_id_column = (
        _find_duplicates_by_id(engine, dataset, log_name, column) for column in table.diagnostic_columns.event_ids
    )
    if candidates := [duplicates for duplicates in by_id_column if duplicates]:
        return max(candidates, key=lambda duplicates: (bool(duplicates.fix), duplicates.count))
    if not (count := engine.repeats("own_rows", "row_hash")):
        return None
    fix = None
    if table.times and not table.date_only:
        columns = [source.id, *filter(None, [source.time]), *table.diagnostic_columns.complete_columns]
        fix = SpecFix.of_source(log_name, "unique", columns, guess=True)
    return _Duplicates(count, f"{_describe_repeats(count, log_name, table)} another row in every column.", fix)


def _find_duplicates_by_id(engine: Engine, dataset: Dataset, log_name: str, id_column: str) -> _Duplicates | None:
    """Return the rows that repeat another's unit, content and `id_column`, or None if that column is no event id.

    Rows with the same timestamp that another id column tells apart are line items, not duplicates. The view `own_rows`
    must hold the events of the experiment's units.
    """
    table = dataset.logs[log_name]
    unit_key, event_id = table.link(dataset.units), table.diagnostic_sql_names[id_column]
    engine.view(
        "identified",
        f"SELECT *, hash({unit_key}, {event_id}, content) AS copy_hash FROM own_rows WHERE {event_id} IS NOT NULL",
    )
    if not engine.repeats("identified", "copy_hash"):
        return None
    other_ids = [
        table.diagnostic_sql_names[column] for column in table.diagnostic_columns.event_ids if column != id_column
    ]
    other_ids_hash = f"hash({', '.join(other_ids) or 0})"
    engine.table(
        "events_by_id",
        f"""SELECT arm, {unit_key}, {event_id}, content, count(*) AS sent, max(moment) AS latest,
                   max(moment) - min(moment) AS apart,
                   CASE WHEN min({other_ids_hash}) = max({other_ids_hash}) OR min(moment) < max(moment)
                        THEN count(*) - 1 ELSE 0 END AS copies
            FROM identified GROUP BY 1, 2, 3, 4""",
    )
    rows, unit_id_pairs, distinct_ids, distinct_contents, quick_resends, first_time, last_time = engine.row(
        f"""SELECT sum(sent), count(DISTINCT hash({unit_key}, {event_id})), count(DISTINCT {event_id}),
                   count(DISTINCT content), sum(CASE WHEN apart <= {RESEND_DELAY} THEN copies ELSE 0 END),
                   min(CASE WHEN copies > 0 THEN latest END), max(CASE WHEN copies > 0 THEN latest END)
            FROM events_by_id"""
    )
    by_arm = engine.rows("SELECT arm, sum(copies), count(*) FROM events_by_id GROUP BY 1 ORDER BY 1")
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
        return _Duplicates(duplicates, f"{description}, which is normal for identical line items.", None)
    if table.times:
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
    return _Duplicates(duplicates, f"{description}.", fix)


def _describe_repeats(count: int, log_name: str, table: Table) -> str:
    """Return the start of a sentence, such as `In the event log "orders", 12 rows (2.0%) repeat`."""
    rows = f"{pluralize(count, 'row')} ({format_percent(count / table.rows)})"
    return f"In the event log {quote(log_name)}, {rows} {inflect(count, 'repeats', 'repeat')}"
