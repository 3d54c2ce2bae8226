"""Reads every cell of a small source as text, for checks that look at columns which the spec does not name."""

from dataclasses import replace

import duckdb
import pandas as pd
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, select
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.raw_source import Scan

MAX_COLUMNS = 200
TOTAL = r"(?i)\(?((grand |sub-? ?)?totals?|all|overall|sum|combined)\)?:?|(totals?|all) .+|.+ total"


def read_cells(engine: Engine, scan: Scan, in_scope: exp.Expr | None = None, max_rows: int = 0) -> pd.DataFrame | None:
    """Read the cells as text, indexed by file and row number. Return None if a column that nothing needs is unreadable.

    With `max_rows`, only so many of the first rows are read.
    """
    if max_rows:
        first = exp.select("*").from_(scan.view).where(in_scope or exp.true()).limit(max_rows)
        scan = replace(scan, view=engine.view(first), unpruned_view=None)
    first_names = {column.sql: name for name, column in reversed(scan.columns.items())}
    names = list(reversed(first_names.values()))[:MAX_COLUMNS]
    texts = {f"text{number}": values.text(scan.columns[name]) for number, name in enumerate(names)}
    query = select(texts, keep="file, in_file").from_(f"({scan.numbered_rows})").where(in_scope or exp.true())
    try:
        batches = [batch for batch in engine.batches(query.order_by("position")) if batch.num_rows]
    except (duckdb.Error, pa.ArrowException, OSError):
        return None
    if not batches:
        return None
    cells: pd.DataFrame = pa.Table.from_batches(batches).to_pandas().set_index(["file", "in_file"])
    return cells.rename_axis(["file", "place"]).set_axis(names, axis=1).astype("string")


def as_numbers(cells: "pd.Series[str]") -> "pd.Series[float] | None":
    """Parse cells as numbers, roughly, however thousands are marked. Return None unless most of them are numbers."""
    plain = cells.str.replace(r"[,'’\s]([0-9]{3})\b", r"\1", regex=True).str.replace(",", ".").str.strip("%$€£ ")
    numbers = pd.to_numeric(plain, errors="coerce").astype(float)
    return numbers if numbers.count() > cells.count() / 2 else None


def says_total(cells: "pd.Series[str]") -> "pd.Series[bool]":
    return cells.str.fullmatch(TOTAL).fillna(False).astype(bool)
