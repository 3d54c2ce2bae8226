"""Validates the rows of a table of totals: leaves out grand totals, and rejects rows that cannot be right."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa

from liftsift.engine import Engine, select
from liftsift.errors import InputError
from liftsift.formatting import format_exact, join_names, pluralize, quote
from liftsift.spec import Metric, Spec
from liftsift.spec.parsing.where_clause import where_columns
from liftsift.spec.sources.totals_table import TotalsSource
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.totals.text_cells import as_numbers, read_cells, says_total
from liftsift.tasks.ingest.units.cohort import require_experiment

MAX_ROWS = 1_000_000
MAX_UNITS, LARGEST = 1e12, 1e100


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a table of totals, as data frames that are indexed by `file` and `place` (the row number).

    `keys` has `variant`, `time_us` and `day`. `numbers` and `passes` are by the spec's own columns and filters, and
    `labels` has, as text, every other column but the variant and the time.
    """

    source: TotalsSource
    scan: Scan
    keys: pd.DataFrame
    numbers: pd.DataFrame
    passes: pd.DataFrame
    labels: pd.DataFrame

    @property
    def units(self) -> pd.Series[float]:
        return self.numbers[self.source.units]

    def only(self, kept: pd.Series[bool]) -> Rows:
        return replace(
            self, keys=self.keys[kept], numbers=self.numbers[kept], passes=self.passes[kept], labels=self.labels[kept]
        )

    def passing(self, where: str | None) -> Rows:
        return self.only(self.passes[where]) if where else self

    def first(self, marked: pd.Series[bool]) -> str:
        """Describe where the first marked row is, such as "on line 4"."""
        return self.scan.place(*map(int, marked[marked].index[0]))

    def refuse(self, wrong: pd.Series[bool], problem: str, fix: str = "Correct it") -> None:
        """Raise InputError, naming the first such row, if any row is `wrong`."""
        if wrong.any():
            others = int(wrong.sum()) - 1
            more = f" The same goes for {pluralize(others, 'more row')}." if others else ""
            raise InputError(
                f"{self.scan.label}: {self.first(wrong)}, {problem}.{more}\n"
                f"{fix}, or leave the row out with a `where` under `totals`."
            )

    def refuse_value(self, name: str, wrong: pd.Series[bool], problem: str, fix: str = "Correct it") -> None:
        if wrong.any():
            self.refuse(wrong, f"{quote(name)} is {format_exact(self.numbers[name][wrong].iloc[0])}, {problem}", fix)


def read_rows(engine: Engine, source: TotalsSource, scan: Scan, table: Table) -> tuple[Rows, pd.DataFrame]:
    """Return the rows of the staged table, and all their cells as they were written."""
    if table.rows > MAX_ROWS:
        raise InputError(
            f"{table.label}: this table has over {MAX_ROWS:,} rows, the limit for `totals`. "
            "If each row is one unit, list the table under `units`."
        )
    if not table.rows:
        require_experiment(engine, source, table)
        raise InputError(f"{table.label}: there are no rows{' that pass its `where`' if table.input.rows else ''}.")
    keys = ["variant", "time_us", "day"]
    columns = ", ".join(["file", "place", *keys, *table.numbers.values(), *table.filter_columns])
    query = select({}, keep=columns).from_(table.name).order_by("file", "place")
    staged = pa.Table.from_batches(engine.batches(query)).to_pandas().set_index(["file", "place"])
    found = read_cells(engine, scan)
    cells = pd.DataFrame(index=staged.index) if found is None else found.reindex(staged.index)
    read = {scan.columns[name].sql for name in (*table.numbers, source.variant, source.time) if name}
    filters = {where: condition.column for where, (condition,) in table.filters.items()}
    numbers, passes = (staged[list(names.values())].set_axis(list(names), axis=1) for names in (table.numbers, filters))
    labels = cells[[name for name in cells if scan.columns[str(name)].sql not in read]]
    return Rows(source, scan, staged[keys], numbers.astype(float), passes.astype(bool), labels), cells


def find_grand_totals(spec: Spec, rows: Rows, cells: pd.DataFrame) -> pd.Series[bool]:
    """Mark the rows that say "Total" or the like, and that add up the other rows which share their other labels."""
    source, raw = rows.source, {name: column.sql for name, column in rows.scan.columns.items()}
    keys = [raw[name] for name in (source.variant, source.time) if name]
    words = cells[[name for name in cells.columns if raw[name] in keys or as_numbers(cells[name]) is None]]
    # Where each metric picks its own rows, "total" may be the name of one.
    filters = [metric.where for metric in spec.metrics.values() if metric.where]
    filter_columns = {
        raw[name] for where in filters if len(filters) == len(spec.metrics) for name in where_columns(where)
    }
    marks = words.apply(lambda column: says_total(column) & (raw[str(column.name)] not in filter_columns))
    marked, found = marks.any(axis=1), pd.Series(False, index=cells.index)
    if not marked.any():
        return found
    variant, is_unlabelled = rows.keys["variant"].fillna("total"), marks | words.isna()
    may_be_a_variant = variant.isin([spec.control, *spec.planned]) | ~variant.str.contains("total", case=False)
    for _, pattern in is_unlabelled[marked].drop_duplicates().iterrows():
        labelled = [name for name in words.columns if not pattern[name]]
        spans_variants = keys[0] not in [raw[name] for name in labelled]
        parts = rows.units.where(~marked).groupby([words[name] for name in labelled] or found & False, dropna=False)
        own = marked & is_unlabelled.eq(pattern).all(axis=1) & (parts.transform("count") > spans_variants)
        adds_up = parts.transform("sum") == rows.units
        rows.refuse(
            own & ~adds_up & ~(may_be_a_variant & spans_variants),
            f"the row looks like a total, but its {quote(source.units)} is not the sum of the rows that it covers",
            "If one unit can be counted in several rows, such as on each day it returns, keep only the total rows. "
            "Otherwise correct it",
        )
        found |= own & adds_up
    return found


def require_valid_rows(spec: Spec, rows: Rows) -> None:
    """Raise InputError for a count or a spread that cannot be right, or for a repeated row."""
    _require_counts(rows, rows.source.units, "It must be a number of units. Correct it")
    for metric in spec.metrics.values():
        _require_values(rows.passing(metric.where), metric)
    if not rows.source.time:
        return
    keys = [quote(name) for name in (rows.source.variant, rows.source.time)]
    words = rows.labels[[name for name in rows.labels if _may_split(rows.labels[name])]]
    repeated = pd.concat([rows.keys, rows.passes, words], axis=1, ignore_index=True).duplicated()
    rows.refuse(
        repeated,
        f"the values of {join_names(keys)} repeat those of an earlier row, and no other column tells the two apart",
        "These units would be counted twice. Remove the duplicate, set `unique` to keep one of each",
    )


def _may_split(label: pd.Series[str]) -> bool:
    """Return whether a column may be a breakdown, and not a metric: it has words, or a few numbers that recur."""
    return as_numbers(label) is None or label.nunique() <= label.count() / 2


def _require_values(rows: Rows, metric: Metric) -> None:
    size, name = metric.units or rows.source.units, str(metric.column or metric.mean)
    units, value = rows.numbers[size], rows.numbers[name]
    for column in (size, rows.source.units):
        rows.refuse(
            value.notna() & rows.numbers[column].isna(), f"{quote(name)} has a value, but {quote(column)} is empty"
        )
    _require_counts(rows, size, "It must be a number of units. Correct it")
    if metric.column:
        amounts = "For an amount, or something a unit can do more than once, give the metric `mean` and `sd`"
        rate = f"Convert a rate to a count under `totals`, with `columns: {{count: round(rate * units)}}`. {amounts}"
        _require_counts(
            rows, name, f"A metric's `column` must count the units that converted. {rate}. Otherwise correct it"
        )
        rows.refuse_value(name, value > units, f"which is more than {quote(size)}", f"{amounts}. Otherwise correct it")
    elif spread := metric.sd or metric.variance:
        rows.refuse_value(spread, rows.numbers[spread] < 0, "which is negative")
        for column in (name, spread):
            rows.refuse_value(column, rows.numbers[column].abs() > LARGEST, "which is too large to work with")


def _require_counts(rows: Rows, name: str, fix: str) -> None:
    count = rows.numbers[name]
    rows.refuse_value(name, count < 0, "which is negative")
    # A count that was worked out from a rate may be off in its last digits.
    rows.refuse_value(name, (count - count.round()).abs() > 1e-6, "which is not a whole number", fix)
    rows.refuse_value(name, count > MAX_UNITS, "which is too large for a count")
