"""Keeps the latest version of each row of a source that has `updated_at`, before any filter is applied."""

from collections.abc import Callable
from dataclasses import replace

from sqlglot import exp

from liftsift.engine import Engine, fast_hash, select, sql
from liftsift.formatting import pluralize, quote
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.events.unique_key import read_unique_key
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.values.parse_errors import Requirement, require_readable
from liftsift.tasks.ingest.values.timestamps import Times, microseconds

# Larger numbers are read as times.
MAX_VERSION_NUMBER = 4999


def keep_latest_versions(
    engine: Engine, scan: Scan, needs: RequiredColumns, read_times: Callable[[str], Times]
) -> Scan:
    """Return the scan with one row for each key: its latest up to the as-of time. A row with no key is always kept.

    A row with no time of update is the earliest version. Ties are broken by the rows' values. Versions that are
    numbered count from the source's `time`.
    """
    source, name = needs.source, str(needs.source.updated_at)
    if number := _read_version_number(engine, scan, name):
        order, since = number, microseconds(read_times(source.time).typed.value) if source.time else sql("0")
    else:
        updated = read_times(name)
        require_readable(engine, scan, [Requirement(updated.typed, exp.true(), "source")], exp.true())
        scan.notes.warn(*updated.warnings)
        order = since = microseconds(updated.typed.value)
    columns = list(engine.types(f"SELECT * FROM {scan.view}"))
    keys = {f"version_key{n}": key for n, key in enumerate(read_unique_key(scan, source.unique or []))}
    versions = engine.view(select({**keys, "version_order": order, "known_since": since}, keep="*").from_(scan.view))
    known = f"SELECT * FROM {versions} WHERE coalesce(known_since <= {needs.as_of}, TRUE)"
    ties = ", ".join(f"{column}::VARCHAR" for column in columns if column not in ("file", "place"))
    content = fast_hash(*dict.fromkeys(scan.columns[name].sql for name in needs.columns))
    window = f"OVER (PARTITION BY {', '.join(keys)} ORDER BY version_order DESC NULLS LAST, {ties})"
    has_key = " AND ".join(f"{key} IS NOT NULL" for key in keys)
    latest = engine.table(
        sql(f"""SELECT {", ".join(columns)},
                       {has_key} AND next_order = version_order AND next_content <> own_content AS is_tied
                FROM (SELECT *, row_number() {window} AS nth, lead(version_order) {window} AS next_order,
                             lead(own_content) {window} AS next_content
                      FROM (SELECT *, {content} AS own_content FROM ({known}) AS known) AS hashed) AS numbered
                WHERE nth = 1 OR NOT ({has_key})""")
    )
    if tied := engine.value(f"SELECT count(*) FROM {latest} WHERE is_tied"):
        scan.notes.warn(
            f"has {pluralize(tied, 'row')} whose latest versions differ but have the same {quote(name)}, so the one "
            "that is kept may be the wrong one. Set `updated_at` to a more precise column"
        )
    left_out = engine.value(f"SELECT count(*) FROM {scan.view}") - engine.value(f"SELECT count(*) FROM {latest}")
    scan.notes.add(f"{pluralize(left_out, 'other version')} of rows left out by `updated_at`")
    return replace(
        scan,
        view=engine.view(f"SELECT {', '.join(columns)} FROM {latest}"),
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
