"""Fills in the day or the variant of a table of totals that, like a pivot table, writes it only on its first row."""

from dataclasses import replace

from liftsift.engine import Engine, sql
from liftsift.formatting import quote
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.raw_source import Scan


def fill_down(engine: Engine, scan: Scan, name: str) -> Scan:
    """Return the scan with each empty cell of a column taken from above, if most of its values head empty cells."""
    column = scan.columns[name]
    marked = sql(
        f"SELECT *, coalesce($filled, FALSE) AS heads FROM ({scan.numbered_rows})", filled=values.has_value(column)
    )
    runs = sql("SELECT *, sum(heads::INTEGER) OVER (PARTITION BY file ORDER BY position) AS run FROM ($x)", x=marked)
    query = """SELECT min(run) > 0 AND count(*) FILTER (WHERE size > 1) > greatest(count(*) / 2, 1)
               FROM (SELECT run, count(*) AS size FROM ($runs) GROUP BY file, run)"""
    if not engine.value(sql(query, runs=runs)):
        return scan
    scan.notes.add(f"the empty cells of {quote(name)} filled in from above, as in a pivot table")
    query = f"""SELECT * EXCLUDE (heads, run, position, in_file, {column.sql}),
                       first({column.sql}) OVER (PARTITION BY file, run ORDER BY position) AS {column.sql}
                FROM ($runs) ORDER BY position"""
    return replace(
        scan, view=engine.view(sql(query, runs=runs)), unpruned_view=None, arrow_chunks=None, text_files=None
    )
