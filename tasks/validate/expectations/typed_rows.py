"""A source's values as they lie, typed once for all rows, so that every batch looks alike to Great Expectations."""

import ast
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal

import pandas as pd
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.formatting import counted, quoted
from liftsift.spec import Spec
from liftsift.spec.expectations.known_types import Reading
from liftsift.tasks.ingest import Table, values
from liftsift.tasks.ingest.connectors.file_discovery import require_unchanged
from liftsift.tasks.ingest.raw_source import Scan, explaining_read_errors
from liftsift.tasks.ingest.staging.load_text_columns import load, with_notations
from liftsift.tasks.ingest.staging.required_columns import needs_of
from liftsift.tasks.ingest.values.column_types import Column
from liftsift.tasks.ingest.values.null_values import without_null_values

Sort = Literal["text", "number", "single", "flag", "date", "time", "instant", "other"]
Use = Reading | Literal["time", "instant"]

# What pandas takes for missing. Here it counts only among numbers, booleans or times.
MARKS = ["", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null", "NaN", "nan", "-NaN", "-nan", "None"]
FORMS = {
    "whole": r"\s*[+-]?\d+\s*",
    "figure": r"(?i)\s*[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)\s*",
    "flag": r"(?i)true|false",
    "padded": r"\s*[+-]?0\d.*",
}
EMPTY: dict[Sort, str] = {"text": "str", "number": "float64", "single": "float32", "flag": "bool"}
EXACT_IN_A_FLOAT = 2**53
VIEW = "expected"


class UnfitError(Exception):
    """The data is not such that the expectation can be applied, which fails it."""

    def __init__(self, cause: str, count: int = 1) -> None:
        super().__init__(cause, count)
        self.cause, self.count = cause, count


@dataclass(frozen=True)
class Field:
    """A column as the library sees it. It `is_object` where pandas would otherwise type each batch by its gaps."""

    value: exp.Expr
    sort: Sort
    is_object: bool = False


@dataclass(frozen=True)
class Shape:
    """The names and types of a query's columns, and the `condition` on them. It goes to where the rows are."""

    fields: dict[str, Field]
    subjects: list[str]
    condition: ast.expr | None
    timezone: str

    def frame(self, batches: Sequence[pa.RecordBatch]) -> pd.DataFrame:
        """The subjects, in the rows that meet the condition."""
        table = pa.Table.from_batches(batches) if batches else None
        frame = pd.DataFrame({name: self._series(table, name) for name in self.fields})
        if self.condition and len(frame):
            # pandas looks for backticks before it parses, and can mistake where a text ends.
            written = ast.unparse(self.condition).replace("`", r"\x60")
            try:
                passes = frame.eval(written, engine="python", local_dict={}, global_dict={})
            except Exception as error:
                raise UnfitError(f"its row condition does not fit the values: {error}") from None
            if not (isinstance(passes, pd.Series) and pd.api.types.is_bool_dtype(passes)):
                raise UnfitError("its row condition is not true or false of each row")
            frame = frame[passes]
        return frame[self.subjects].reset_index(drop=True)

    def _series(self, table: pa.Table | None, name: str) -> pd.Series:
        field = self.fields[name]
        if table is None:
            return pd.Series(dtype=EMPTY.get(field.sort, "object"))
        series: pd.Series = table[name].to_pandas(integer_object_nulls=True)
        series = series.dt.tz_convert(self.timezone) if field.sort == "instant" else series
        return series.astype(object) if field.is_object else series


class Rows:
    """The rows of a source that pass its `where`."""

    def __init__(self, engine: Engine, spec: Spec, table: Table, scan: Scan) -> None:
        self.engine, self.table, self.scan, self.timezone = engine, table, scan, spec.timezone
        self._source, self._fields = spec.sources[scan.source], dict[tuple[str, Use], Field]()
        self.count: int = engine.value(f"SELECT count(*) FROM {scan.view}")

    @property
    def header(self) -> list[str]:
        """The source's own columns, without those that the spec derives or spells otherwise."""
        scan = self.table.opened
        if scan.headers:
            return list(dict.fromkeys(name for header in scan.headers.values() for name in header))
        first = {column.sql: name for name, column in reversed(scan.columns.items())}
        derived = getattr(self._source, "columns", None) or ()
        return [name for name, column in scan.columns.items() if first[column.sql] == name and name not in derived]

    def query(self, shape: Shape) -> exp.Select:
        return select({name: field.value for name, field in shape.fields.items()}).from_(self.scan.view)

    def field(self, name: str, use: Use) -> Field:
        if (name, use) not in self._fields:
            self._fields[name, use] = self._typed(name, use)
        return self._fields[name, use]

    def _typed(self, name: str, use: Use) -> Field:
        column = self.scan.columns[name]
        if column.kind != "text":
            return self._stored(sql(column.sql), use)
        if use == "type" and self._type(sql(column.sql)) != "VARCHAR":
            return Field(sql(column.sql), "other", is_object=True)
        text = Field(sql(f"{column.sql}::VARCHAR"), "text")
        if use in ("time", "instant"):
            return self._times(name, text.value, use)
        is_untyped = self.scan.is_text or column.is_numeral
        found = self._numbers(name, must=use == "number") if use in ("number", "order") else None
        if found is None and is_untyped and use != "text":
            found = self._inferred(text.value, use)
        return found or text

    def _type(self, value: exp.Expr) -> str:
        return self.engine.types(select({"x": value}).from_(self.scan.view))["x"]

    def _stored(self, value: exp.Expr, use: Use) -> Field:
        """As pandas reads it from Parquet, except that no digit of a long integer is lost to a gap."""
        kind = self._type(value)
        if kind in ("DOUBLE", "FLOAT"):
            known = sql("CASE WHEN NOT isnan($x) THEN $x END", x=value)
            return Field(known, "number" if kind == "DOUBLE" else "single")
        if kind == "DATE":
            return Field(value, "date", is_object=True)
        if kind.startswith("TIMESTAMP"):
            return Field(value, "instant" if "ZONE" in kind or "TZ" in kind else "time", is_object=use == "text")
        gaps = self._count(sql("$x IS NULL", x=value))
        if kind == "BOOLEAN":
            as_number = Field(sql("$x::DOUBLE", x=value), "number")
            return as_number if use == "number" else Field(value, "flag", is_object=bool(gaps))
        is_decimal = kind.startswith("DECIMAL") or "HUGE" in kind
        if not (gaps or is_decimal):
            return Field(value, "number")
        is_long = self._count(sql(f"abs($x::DOUBLE) >= {EXACT_IN_A_FLOAT}", x=value))
        if use == "text" or (use == "type" and is_decimal) or (is_long and use not in ("type", "number")):
            return Field(value, "other", is_object=True)
        return Field(sql("$x::DOUBLE", x=value), "number")

    def _inferred(self, text: exp.Expr, use: Use) -> Field | None:
        """As `pandas.read_csv` would, from all rows. To tell values apart, 007 is not 7."""
        cell = sql("CASE WHEN NOT list_contains($marks, $x) THEN $x END", x=text, marks=MARKS)
        tests = {name: sql("regexp_full_match($x, $form)", x=cell, form=form) for name, form in FORMS.items()}
        tests |= {"fits": sql("TRY_CAST($x AS BIGINT) IS NOT NULL", x=cell), "filled": sql("$x IS NOT NULL", x=cell)}
        tests |= {"written": sql("$x IS NOT NULL", x=text)}
        found = self.engine.measure(
            self.scan.view, {name: sql("count(*) FILTER (WHERE $test)", test=test) for name, test in tests.items()}
        )
        if not found["written"]:
            return Field(sql("TRY_CAST($x AS DOUBLE)", x=text), "number")
        if not (filled := found["filled"]) or (use == "identity" and found["padded"]):
            return None
        if found["whole"] == filled:
            return self._stored(sql("TRY_CAST($x AS BIGINT)", x=cell), use) if found["fits"] == filled else None
        if found["figure"] == filled:
            return Field(sql("TRY_CAST($x AS DOUBLE)", x=cell), "number")
        return self._stored(sql("lower($x) = 'true'", x=cell), use) if found["flag"] == filled else None

    def _numbers(self, name: str, *, must: bool) -> Field | None:
        """Text that should be numbers is read as a metric reads it, in its own notation."""
        column: Column = with_notations(self.engine, self.scan, [name], self._source.decimal).columns[name]
        if not (column.notation or column.codes) and (plain := self._inferred(sql(f"{column.sql}::VARCHAR"), "number")):
            return plain
        typed = values.number(name, column)
        if must:
            self._require(name, sql(f"{column.sql}::VARCHAR"), typed.unreadable, "a number")
        return Field(typed.value, "number") if must or not self._count(typed.unreadable) else None

    def _times(self, name: str, text: exp.Expr, use: Literal["time", "instant"]) -> Field:
        instant = sql("TRY_CAST($x AS TIMESTAMPTZ)", x=text)
        unreadable = sql("$t IS NULL AND NOT list_contains($marks, coalesce($x, ''))", t=instant, x=text, marks=MARKS)
        self._require(name, text, unreadable, "a time in ISO 8601")
        return Field(instant if use == "instant" else sql("$t::TIMESTAMP", t=instant), use)

    def _require(self, name: str, text: exp.Expr, unreadable: exp.Expr, expected: str) -> None:
        query = sql(f"SELECT count(*), min($x) FROM {self.scan.view} WHERE $bad", x=text, bad=unreadable)
        count, example = self.engine.row(query)
        if count:
            cause = f"{quoted(name)} has {counted(count, 'value')} that cannot be read as {expected}"
            raise UnfitError(f"{cause}, such as {quoted(example)}", count)

    def _count(self, test: exp.Expr) -> int:
        return int(self.engine.value(sql(f"SELECT count(*) FROM {self.scan.view} WHERE $test", test=test)))


@contextmanager
def rows_of(engine: Engine, spec: Spec, table: Table, named: Iterable[str]) -> Iterator[Rows]:
    """With those of the `named` columns that it has. The source's `null_values` are missing here too."""
    opened, name = table.opened, f"{VIEW}_{table.name}"
    needs = needs_of(spec, opened.source)
    needs.note("an expectation", *(each for each in named if each in opened.columns))
    opened = opened.require(needs.columns)
    with explaining_read_errors(opened.label, opened.files):
        # Views that are made from this one must not take the names of those that the staged table reads.
        engine.view(f"{name}_opened", f"SELECT * FROM {opened.view}")
        scan = without_null_values(
            engine, replace(opened, view=f"{name}_opened", unsieved=None), needs.source, needs.columns
        )
        if scan.is_text:
            columns = [scan.columns[each] for each in needs.columns]
            kept = dict.fromkeys(["file", *(raw for each in columns for raw in (each.sql, each.codes) if raw)])
            load(engine, scan, f"{name}_parsed", exp.select(*kept).from_(scan.view), needs.columns)
            scan = replace(scan, view=f"{name}_parsed")
        engine.view(name, exp.select("*").from_(scan.view).where(table.in_scope))
        yield Rows(engine, spec, table, replace(scan, view=name))
    engine.drop_table(f"{name}_parsed")
    require_unchanged(opened.files)
