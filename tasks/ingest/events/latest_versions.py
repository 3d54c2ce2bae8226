"""Keeps the latest version of each row of a source that has `updated_at`, before any filter is applied."""

from dataclasses import replace

from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.formatting import pluralize
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.values.parse_errors import Requirement, require_readable
from liftsift.tasks.ingest.values.timestamps import microseconds


def keep_latest_versions(engine: Engine, scan: Scan, unique: list[str], updated: values.Typed, as_of: int) -> Scan:
    """Return the scan with one row for each key: its latest up to the as-of time. A row with no key is always kept.

    A row with no time of update is the earliest version. Ties are broken by the rows' values.
    """
    require_readable(engine, scan, [Requirement(updated, exp.true(), "source")], exp.true())
    columns = list(engine.types(f"SELECT * FROM {scan.view}"))
    keys = {f"version_key{index}": values.identifier(scan.columns[name]) for index, name in enumerate(unique)}
    versions = engine.view(select({**keys, "updated_time": microseconds(updated.value)}, keep="*").from_(scan.view))
    known = f"SELECT * FROM {versions} WHERE coalesce(updated_time <= {as_of}, TRUE)"
    ties = ", ".join(f"{column}::VARCHAR" for column in columns if column not in ("file", "place"))
    latest = engine.table(
        sql(f"""SELECT {", ".join(columns)}
                FROM (SELECT *, row_number() OVER (PARTITION BY {", ".join(keys)}
                                                   ORDER BY updated_time DESC NULLS LAST, {ties}) AS nth
                      FROM ({known}) AS known) AS numbered
                WHERE nth = 1 OR {" OR ".join(f"{key} IS NULL" for key in keys)}""")
    )
    left_out = engine.value(f"SELECT count(*) FROM {scan.view}") - engine.value(f"SELECT count(*) FROM {latest}")
    scan.notes.add([f"{pluralize(left_out, 'other version')} of rows left out by `updated_at`"])
    return replace(
        scan,
        view=engine.view(f"SELECT * FROM {latest}"),
        unkept=scan.unkept or scan.view,
        unpruned_view=scan.view,
        text_files=None,
        pieces=None,
    )
