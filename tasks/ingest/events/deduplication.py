"""Removes duplicate rows by a source's `unique` columns, keeping the earliest of each set."""

from dataclasses import replace

from liftsift.engine import Engine, fast_hash
from liftsift.formatting import format_percent, pluralize
from liftsift.tasks.ingest.staging.staged_table import Table

# If more than this proportion of the duplicates belong to another unit, the key is probably not unique.
MAX_PROPORTION_OF_OTHER_UNITS = 0.2


def remove_duplicates(engine: Engine, table: Table, keys: list[str]) -> Table:
    """Return the table with one row for each value of the key columns. A row that lacks any of them is always kept.

    Only the few rows whose hash of the keys repeats are sorted. Ties in time are broken by the rows' values.
    """
    listed, has_keys = ", ".join(keys), " AND ".join(f"{key} IS NOT NULL" for key in keys)
    hashed = engine.view(f"SELECT *, CASE WHEN {has_keys} THEN {fast_hash(*keys)} END AS key_hash FROM {table.name}")
    repeated = engine.table(
        f"SELECT key_hash AS repeated FROM {hashed} WHERE key_hash IS NOT NULL GROUP BY key_hash HAVING count(*) > 1"
    )
    ties = [
        "time_us",
        "id",
        "variant",
        *table.numbers.values(),
        *table.labels.values(),
        *map(table.passes, table.filters),
    ]
    window = f"OVER (PARTITION BY {listed} ORDER BY {', '.join(tie for tie in ties if 'FALSE' not in tie)})"
    copies = engine.table(
        f"""SELECT *, row_number() {window} AS nth_copy, first_value(id) {window} AS first_id
            FROM {hashed} WHERE key_hash IN (SELECT repeated FROM {repeated})"""
    )
    columns = ", ".join(engine.types(f"SELECT * FROM {table.name}"))
    query = f"""SELECT {columns} FROM {hashed} LEFT JOIN {repeated} ON key_hash = repeated WHERE repeated IS NULL
                UNION ALL SELECT {columns} FROM {copies} WHERE nth_copy = 1"""
    removed, of_other_units = engine.row(
        f"SELECT count(*), count(CASE WHEN id <> first_id THEN 1 END) FROM {copies} WHERE nth_copy > 1"
    )
    table.notes.add(f"{pluralize(removed, 'duplicate')} left out by `unique`")
    if of_other_units > MAX_PROPORTION_OF_OTHER_UNITS * removed:
        warning = (
            f"may have lost real events to `unique`: {format_percent(of_other_units / removed)} of the rows removed as "
            "duplicates belong to a different unit than the row that was kept. "
            "If event ids are unique only within a unit, add the `id` column to `unique`"
        )
        table.notes.warn(warning)
    return replace(table, name=table.store(engine, query))
