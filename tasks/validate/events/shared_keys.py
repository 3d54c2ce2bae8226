"""Finds rows that share an event's id without being copies: its later versions, and its total on each line."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np

from liftsift.engine import Engine, Sql, fast_hash
from liftsift.formatting import pluralize, quote
from liftsift.spec.fixes import SpecFix
from liftsift.spec.parsing.field_types import name_words
from liftsift.spec.parsing.where_clause import where_columns
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.ingest import Dataset, column_purpose_by_name
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.diagnostic_columns import DiagnosticColumns
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.timeline import HOUR

MIN_EVENTS = 10
# An amount is a total if it is the same on all lines of this proportion of the events that have several lines.
MIN_CONSTANT_PROPORTION = 0.95
# An amount with fewer values than this, such as a quantity, can be the same on every line by chance.
MIN_DISTINCT_AMOUNTS = 10
# The lines of one event are logged within this time.
LINES_APART = HOUR // 60
# If more events than this change their status, the log is taken for a history in which every step is an event.
MAX_CHANGED_PROPORTION = 0.5
# If more rows than this, beside the changed ones, differ with the same time of update, an item has several lines.
MAX_SIMULTANEOUS_PROPORTION = 0.1
UNEVEN_ALPHA = 1e-6


class Duplicates(NamedTuple):
    """Rows of one event log that may count an event more than once."""

    rows: int
    description: str
    fixes: list[SpecFix]
    """The keys that would leave one row for each event. There are none if the rows may well be separate events."""


def declare_version_columns(scan: Scan, needs: RequiredColumns, diagnostic: DiagnosticColumns) -> dict[str, Sql]:
    """Declare two hashes of what tells an event's lines apart, and the minute of each time of update."""
    lines = _find_line_columns(scan, needs.filters, diagnostic)
    items = [name for name in lines if name in diagnostic.item_columns]
    columns: dict[str, Sql] = {
        key: fast_hash(*(scan.columns[name].sql for name in names)) for key, names in (("line", lines), ("item", items))
    }
    for index, name in enumerate(diagnostic.update_times):
        # A row that was never updated may have no such time.
        columns[f"updated{index}"] = f"coalesce(left({scan.columns[name].sql}::VARCHAR, 16), '')"
    return columns


def _find_line_columns(scan: Scan, filters: list[str], diagnostic: DiagnosticColumns) -> list[str]:
    """Return the columns that a later version would not change: neither amounts, nor a status, nor what is filtered."""
    filtered = {name for where in filters for name in where_columns(where)}
    changing = f"{column_purpose_by_name.STATUS}|{column_purpose_by_name.MONEY}|.*(quantity|qty|reason).*"
    return [
        name
        for name in diagnostic.complete_columns
        if scan.columns[name].kind in ("text", "integer")
        if name not in {*filtered, *diagnostic.amounts, *diagnostic.update_times}
        if not re.fullmatch(changing, name_words(name))
    ]


def find_versions(engine: Engine, dataset: Dataset, log_name: str, own_rows: str, id_column: str) -> Duplicates | None:
    """Return the rows that a later row with the same id amends or cancels. `own_rows` has the units' events.

    Versions agree in every column that could tell lines apart. If they have a time of update and one event time, they
    need only agree in their item, since a column such as a change log's operation differs between versions.
    """
    columns = dataset.logs[log_name].diagnostic_columns.update_times
    find = partial(_find_versions_by, engine, dataset, log_name, own_rows, id_column)
    times = [name for name in columns if not is_named(name, column_purpose_by_name.ROW_VERSION)]
    searches = [partial(find, name, by_item=True) for name in times]
    # Separate events share many a column's value, so the other searches need a column that is named like an id.
    if is_named(id_column, column_purpose_by_name.EVENT_ID):
        searches = [*(partial(find, name) for name in columns), *searches, partial(find, None)]
    return next(filter(None, (search() for search in searches)), None)


def _find_versions_by(
    engine: Engine,
    dataset: Dataset,
    log_name: str,
    own_rows: str,
    id_column: str,
    update_column: str | None,
    *,
    by_item: bool = False,
) -> Duplicates | None:
    table, source = dataset.logs[log_name], dataset.spec.events[log_name]
    diagnostic, event_id = table.diagnostic_columns, table.diagnostic_columns.sql_names[id_column]
    has_status = any(is_named(name, column_purpose_by_name.STATUS) for name in diagnostic.content_columns)
    if not (updated_at := update_column or source.time):
        return None
    updated = f"updated{diagnostic.update_times.index(update_column)}" if update_column else "time_us"
    unit, line = table.join_column(dataset.unit_table), "item, time_us" if by_item else "line"
    by_arm = engine.rows(
        f"""SELECT count(DISTINCT {fast_hash(unit, event_id)}), count(*),
                   count(CASE WHEN differs AND is_later THEN 1 END),
                   coalesce(sum(CASE WHEN differs AND is_later THEN versions - 1 END), 0),
                   count(CASE WHEN differs AND NOT is_later THEN 1 END)
            FROM (SELECT {unit}, {event_id}, min(arm) AS own_arm, count(*) AS versions,
                         min(content) <> max(content) AS differs, min({updated}) <> max({updated}) AS is_later
                  FROM {own_rows} WHERE {event_id} IS NOT NULL GROUP BY {unit}, {event_id}, {line}) AS by_line
            GROUP BY own_arm"""
    )
    counts = np.array(by_arm, dtype=np.int64).reshape(-1, 5)
    events, lines, changed, superseded, simultaneous = counts.sum(axis=0).tolist()
    if by_item and simultaneous > MAX_SIMULTANEOUS_PROPORTION * changed:
        return None
    # With no column to say so, a later row may be an instalment. It is a fault only if the variants differ in them.
    is_uneven = independence_p(np.array([counts[:, 2], counts[:, 1] - counts[:, 2]])) < UNEVEN_ALPHA
    if not (update_column or has_status or is_uneven):
        return None
    if changed < MIN_EVENTS or (not update_column and changed > MAX_CHANGED_PROPORTION * lines):
        return None
    line_columns = _find_line_columns(table.provenance.scan, list(table.filters), diagnostic)
    line_columns = [name for name in line_columns if name in diagnostic.item_columns or not by_item]
    key = _unique_key(engine, dataset, log_name, own_rows, id_column) + (line_columns if lines > events else [])
    fixes = [
        SpecFix.of_source(log_name, "unique", key if key[1:] else id_column, guess=not update_column),
        SpecFix.of_source(log_name, "updated_at", updated_at, guess=not update_column),
    ]
    description = (
        f"In the event log {quote(log_name)}, {pluralize(changed, 'event')} with the same {quote(id_column)} "
        f"{'comes' if changed == 1 else 'come'} again with other values and a later {quote(updated_at)}, "
        "as if amended or cancelled."
    )
    return Duplicates(int(superseded), description, fixes)


def find_repeated_total(
    engine: Engine, dataset: Dataset, log_name: str, own_rows: str, id_column: str
) -> Duplicates | None:
    """Return the rows that repeat a summed amount on the different lines of one event, as a join to its items does."""
    table = dataset.logs[log_name]
    event_id, unit = table.diagnostic_columns.sql_names[id_column], table.join_column(dataset.unit_table)
    summed = [
        metric
        for metric in dataset.spec.metrics_on(log_name).values()
        if metric.aggregator and metric.aggregator.is_additive
    ]
    for column in dict.fromkeys(metric.column for metric in summed if metric.column and metric.reads_numbers):
        amount, passes = table.numbers[column], table.passes(*(one.where for one in summed if one.column == column))
        several, constant, amounts, repeats = engine.row(
            f"""SELECT count(*), count(CASE WHEN low = high THEN 1 END), count(DISTINCT low),
                       sum(CASE WHEN low = high THEN line_count - 1 END)
                FROM (SELECT count(*) AS line_count, min({amount}) AS low, max({amount}) AS high FROM {own_rows}
                      WHERE {event_id} IS NOT NULL AND {amount} <> 0 AND {passes} GROUP BY {unit}, {event_id}
                      HAVING min(hash(content, other_ids)) <> max(hash(content, other_ids))
                         AND coalesce(max(time_us) - min(time_us), 0) <= {LINES_APART}) AS by_event"""
        )
        if amounts >= MIN_DISTINCT_AMOUNTS and constant >= max(MIN_CONSTANT_PROPORTION * several, MIN_EVENTS):
            key = _unique_key(engine, dataset, log_name, own_rows, id_column)
            description = (
                f"In the event log {quote(log_name)}, rows with the same {quote(id_column)} all have the same "
                f"{quote(column)}, like a total that is repeated on {pluralize(int(repeats), 'further line')}."
            )
            fix = SpecFix.of_source(log_name, "unique", key if key[1:] else id_column, guess=True)
            return Duplicates(int(repeats), description, [fix])
    return None


def _unique_key(engine: Engine, dataset: Dataset, log_name: str, own_rows: str, id_column: str) -> list[str]:
    """Return the id column, after the unit's if different units reuse the same ids."""
    table = dataset.logs[log_name]
    event_id, unit = table.diagnostic_columns.sql_names[id_column], table.join_column(dataset.unit_table)
    query = f"""SELECT 1 FROM {own_rows} WHERE {event_id} IS NOT NULL
                GROUP BY {event_id} HAVING min({unit}) <> max({unit}) LIMIT 1"""
    return [dataset.spec.events[log_name].id, id_column] if engine.rows(query) else [id_column]
