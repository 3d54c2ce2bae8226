"""Keeps the latest version of each row of a source that has `updated_at`, before any filter is applied."""

from collections.abc import Callable
from dataclasses import replace

from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.formatting import pluralize
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.values.parse_errors import Requirement, require_readable
from liftsift.tasks.ingest.values.timestamps import microseconds

# Larger numbers are read as times.
MAX_VERSION_NUMBER = 4999


def keep_latest_versions(
    engine: Engine, scan: Scan, needs: RequiredColumns, read_time: Callable[[str], values.ParsedColumn]
) -> Scan:
    """Return the scan with one row for each key: its latest up to the as-of time. A row with no key is always kept.

    A row with no time of update is the earliest version. Ties are broken by the rows' values. Versions that are
    numbered count from the source's `time`.
    """
    source, name = needs.source, str(needs.source.updated_at)
    if number := _read_version_number(engine, scan, name):
        order, since = number, microseconds(read_time(source.time).value) if source.time else sql("0")
    else:
        require_readable(engine, scan, [Requirement(updated := read_time(name), exp.true(), "source")], exp.true())
        order = since = microseconds(updated.value)
    columns = list(engine.types(f"SELECT * FROM {scan.view}"))
    keys = {f"version_key{n}": values.identifier(scan.columns[key]) for n, key in enumerate(source.unique or ())}
    versions = engine.view(select({**keys, "version_order": order, "known_since": since}, keep="*").from_(scan.view))
    known = f"SELECT * FROM {versions} WHERE coalesce(known_since <= {needs.as_of}, TRUE)"
    ties = ", ".join(f"{column}::VARCHAR" for column in columns if column not in ("file", "place"))
    latest = engine.table(
        sql(f"""SELECT {", ".join(columns)}
                FROM (SELECT *, row_number() OVER (PARTITION BY {", ".join(keys)}
                                                   ORDER BY version_order DESC NULLS LAST, {ties}) AS nth
                      FROM ({known}) AS known) AS numbered
                WHERE nth = 1 OR {" OR ".join(f"{key} IS NULL" for key in keys)}""")
    )
    left_out = engine.value(f"SELECT count(*) FROM {scan.view}") - engine.value(f"SELECT count(*) FROM {latest}")
    scan.notes.add(f"{pluralize(left_out, 'other version')} of rows left out by `updated_at`")
    return replace(
        scan,
        view=engine.view(f"SELECT * FROM {latest}"),
        unfiltered_view=scan.unfiltered_view or scan.view,
        unpruned_view=scan.view,
        text_files=None,
        arrow_chunks=None,
    )


def _read_version_number(engine: Engine, scan: Scan, name: str) -> exp.Expr | None:
    """Return a column's values if they are all small numbers, or else None."""
    if scan.columns[name].kind not in ("integer", "float", "text"):
        return None
    number = values.number(name, scan.columns[name])
    query = f"SELECT 1 FROM {scan.view} WHERE $bad OR $x NOT BETWEEN 0 AND {MAX_VERSION_NUMBER} LIMIT 1"
    return None if engine.rows(sql(query, bad=number.unreadable, x=number.value)) else number.value
