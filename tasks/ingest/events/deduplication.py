"""Removes duplicate rows by a source's `unique` columns, keeping the earliest of each set."""

from dataclasses import replace

from liftsift.engine import Engine
from liftsift.formatting import format_percent, pluralize
from liftsift.tasks.ingest.staging.staged_table import Table

# Beyond this share of the repeats, those of another unit are no slip of the logging.
MOST_SHARED = 0.2


def without_repeats(engine: Engine, table: Table, keys: list[str]) -> Table:
    """A row that lacks any of the `keys` repeats none. Only the few whose hash repeats are sorted."""
    name, listed, whole = f"{table.name}_unique", ", ".join(keys), " AND ".join(f"{key} IS NOT NULL" for key in keys)
    engine.view(f"{name}_marked", f"SELECT *, CASE WHEN {whole} THEN hash({listed}) END AS mark FROM {table.name}")
    engine.table(
        f"{name}_marks", f"SELECT mark FROM {name}_marked WHERE mark IS NOT NULL GROUP BY mark HAVING count(*) > 1"
    )
    ties = ", ".join(
        ["moment", "id", "variant", *table.numbers.values(), *table.labels.values(), *table.filters.values()]
    )
    engine.table(
        f"{name}_copies",
        f"""SELECT *, row_number() OVER (PARTITION BY {listed} ORDER BY {ties}) AS nth_copy,
                   first_value(id) OVER (PARTITION BY {listed} ORDER BY {ties}) AS first_id
            FROM {name}_marked WHERE mark IN (SELECT mark FROM {name}_marks)""",
    )
    columns = ", ".join(engine.types(f"SELECT * FROM {table.name}"))
    single = f"{name}_marked LEFT JOIN (SELECT mark AS repeated FROM {name}_marks) AS marks ON mark = repeated"
    query = f"""SELECT {columns} FROM {single} WHERE repeated IS NULL
                UNION ALL SELECT {columns} FROM {name}_copies WHERE nth_copy = 1"""
    table.store(engine, name, query)
    copies, shared = engine.row(
        f"SELECT count(*), count(CASE WHEN id <> first_id THEN 1 END) FROM {name}_copies WHERE nth_copy > 1"
    )
    warning = (
        f"may have lost real events to `unique`: {format_percent(shared / max(copies, 1))} of the rows removed as "
        "duplicates belong to a different unit than the row that was kept. "
        "If event ids are unique only within a unit, add the `id` column to `unique`"
    )
    table.notes.add(
        [f"{pluralize(copies, 'duplicate')} left out by `unique`"], [warning] * (shared > MOST_SHARED * copies)
    )
    return replace(table, name=name)
