"""Matches ids that kept their leading zeros in one source and lost them in another."""

from dataclasses import replace

from liftsift.engine import Engine
from liftsift.tasks.ingest.staging.load_text_columns import FIRST_ROWS
from liftsift.tasks.ingest.staging.staged_table import Table


def find_common_width(engine: Engine, table: Table) -> int | None:
    """Return the number of digits in a table's ids, if all are digits of one length."""
    shortest, longest, digits = engine.row(
        rf"SELECT min(length(id)), max(length(id)), bool_and(regexp_full_match(id, '\d+')) FROM {table.name}"
    )
    return longest if digits and shortest == longest else None


def align_ids(engine: Engine, log: Table, units: Table, exempt: str | None = None) -> Table:
    """Write a log's ids as the units' are, if one source pads all its ids to one width and the other pads none.

    Ids that are in the table `exempt` stay as they are.
    """
    texts = [table for table in (log, units) if table.id_column == "id"]
    lettered = rf"SELECT 1 FROM (SELECT id FROM {{}} LIMIT {FIRST_ROWS}) WHERE NOT regexp_full_match(id, '\d+') LIMIT 1"
    if all(engine.rows(lettered.format(table.name)) for table in texts):
        return log
    padded = [table for table in texts if engine.rows(f"SELECT 1 FROM {table.name} WHERE id LIKE '0_%' LIMIT 1")]
    if len(padded) != 1:
        return log
    if not (width := find_common_width(engine, padded[0])):
        return log
    aligned = (
        r"regexp_replace(id, '^0+(\d)', '\1')"
        if padded[0] is log
        else f"CASE WHEN length(id) < {width} THEN lpad(id, {width}, '0') ELSE id END"
    )
    if exempt:
        rows = f"{log.name} LEFT JOIN (SELECT DISTINCT id AS exempt_id FROM {exempt}) AS exempt ON id = exempt_id"
        name = engine.view(f"SELECT * EXCLUDE (id, exempt_id), coalesce(exempt_id, {aligned}) AS id FROM {rows}")
    else:
        name = engine.view(f"SELECT * EXCLUDE (id), {aligned} AS id FROM {log.name}")
    change = "stripped of" if padded[0] is log else "padded with"
    log.notes.add(f"its ids {change} leading zeros, to match the units' ids")
    return replace(log, name=name, id_column="id")
