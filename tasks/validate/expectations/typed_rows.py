"""Read a source's raw columns for Great Expectations, with the types that pandas would give them.

Each type is decided once, from all rows, so that every batch looks the same to the library.
"""

import ast
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal

import pandas as pd
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.formatting import pluralize, quote
from liftsift.spec import Spec
from liftsift.spec.expectations.known_types import ColumnUse
from liftsift.tasks.ingest import Table, values
from liftsift.tasks.ingest.connectors.file_discovery import require_unchanged
from liftsift.tasks.ingest.raw_source import Scan, explaining_read_errors
from liftsift.tasks.ingest.staging.load_text_columns import load, with_notations
from liftsift.tasks.ingest.staging.required_columns import find_required_columns
from liftsift.tasks.ingest.values.null_values import without_null_values
from liftsift.tasks.ingest.values.source_column import Column

# "single" is a 32-bit float, "flag" a boolean, "time" a timestamp with no time zone, and "instant" one with a zone.
ValueType = Literal["text", "number", "single", "flag", "date", "time", "instant", "other"]
# How an expectation needs a column to be read.
ReadAs = ColumnUse | Literal["time", "instant"]

# The text that pandas reads as missing. Here it is missing only in a column of numbers, booleans or timestamps.
NA_STRINGS = ["", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null", "NaN", "nan", "-NaN", "-nan", "None"]
# Patterns by which the type of a text column is inferred.
TEXT_PATTERNS = {
    "integer": r"\s*[+-]?\d+\s*",
    "float": r"(?i)\s*[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)\s*",
    "boolean": r"(?i)true|false",
    "leading_zero": r"\s*[+-]?0\d.*",
}
# The pandas type of a column with no rows.
EMPTY_DTYPES: dict[ValueType, str] = {"text": "str", "number": "float64", "single": "float32", "flag": "bool"}
# From here up, a float cannot hold every integer.
MAX_EXACT_FLOAT = 2**53


class UnsuitableDataError(Exception):
    """An expectation cannot be evaluated on this data, which breaks it. `count` is the number of values at fault."""

    def __init__(self, cause: str, count: int = 1) -> None:
        super().__init__(cause, count)
        self.cause, self.count = cause, count


@dataclass(frozen=True)
class TypedColumn:
    """A column's SQL expression, and the type that Great Expectations sees."""

    value: exp.Expr
    type: ValueType
    is_object: bool = False
    """Force pandas' object type, where a batch's type would otherwise depend on whether it has missing values."""


@dataclass(frozen=True)
class FrameLayout:
    """How to turn batches of a query into an expectation's data frame. On Spark it is sent to the executors."""

    columns: dict[str, TypedColumn]
    tested: list[str]
    """The columns that the expectation is about. The others are only for its row `condition`."""
    condition: ast.expr | None
    timezone: str

    def to_frame(self, batches: Sequence[pa.RecordBatch]) -> pd.DataFrame:
        """Return the tested columns, in the rows that meet the row condition."""
        table = pa.Table.from_batches(batches) if batches else None
        frame = pd.DataFrame({name: self._to_series(table, name) for name in self.columns})
        if self.condition and len(frame):
            # Backticks are escaped, because pandas looks for them before it parses and can mistake where a string ends.
            expression = ast.unparse(self.condition).replace("`", r"\x60")
            try:
                passes = frame.eval(expression, engine="python", local_dict={}, global_dict={})
            except Exception as error:
                raise UnsuitableDataError(f"its row condition does not fit the values: {error}") from None
            if not (isinstance(passes, pd.Series) and pd.api.types.is_bool_dtype(passes)):
                raise UnsuitableDataError("its row condition does not give true or false for each row")
            frame = frame[passes]
        return frame[self.tested].reset_index(drop=True)

    def _to_series(self, table: pa.Table | None, name: str) -> pd.Series:
        """Return one column of an Arrow table as pandas should see it, or an empty column if there is no table."""
        column = self.columns[name]
        if table is None:
            return pd.Series(dtype=EMPTY_DTYPES.get(column.type, "object"))
        series: pd.Series = table[name].to_pandas(integer_object_nulls=True)
        series = series.dt.tz_convert(self.timezone) if column.type == "instant" else series
        return series.astype(object) if column.is_object else series


class SourceRows:
    """The rows of a source that pass its `where`, whose columns are typed on demand."""

    def __init__(self, engine: Engine, spec: Spec, table: Table, scan: Scan) -> None:
        self.engine, self.table, self.scan, self.timezone = engine, table, scan, spec.timezone
        self._source = spec.sources[scan.source]
        self._typed_columns: dict[tuple[str, ReadAs], TypedColumn] = {}
        self.count: int = engine.value(f"SELECT count(*) FROM {scan.view}")

    @property
    def header(self) -> list[str]:
        """The names of the source's own columns, without derived columns or the spec's other spellings of a name."""
        scan = self.table.provenance.scan
        if scan.headers:
            return list(dict.fromkeys(name for header in scan.headers.values() for name in header))
        first_names = {column.sql: name for name, column in reversed(scan.columns.items())}
        derived = getattr(self._source, "columns", None) or ()
        return [
            name for name, column in scan.columns.items() if first_names[column.sql] == name and name not in derived
        ]

    def query(self, layout: FrameLayout) -> exp.Select:
        return select({name: column.value for name, column in layout.columns.items()}).from_(self.scan.view)

    def typed_column(self, name: str, read_as: ReadAs) -> TypedColumn:
        """Return a column, read as an expectation needs it. The result is cached, since typing takes a scan."""
        if (name, read_as) not in self._typed_columns:
            self._typed_columns[name, read_as] = self._choose_type(name, read_as)
        return self._typed_columns[name, read_as]

    def _choose_type(self, name: str, read_as: ReadAs) -> TypedColumn:
        """Keep a column's stored type if it has one. Read text as timestamps or numbers if asked, or else infer it."""
        column = self.scan.columns[name]
        if column.kind != "text":
            return self._from_stored_type(sql(column.sql), read_as)
        if read_as == "type" and self._sql_type(sql(column.sql)) != "VARCHAR":
            return TypedColumn(sql(column.sql), "other", is_object=True)
        text = TypedColumn(sql(f"{column.sql}::VARCHAR"), "text")
        if read_as in ("time", "instant"):
            return self._parse_timestamps(name, text.value, read_as)
        is_untyped = self.scan.is_text or column.is_numeral
        typed = self._parse_numbers(name, required=read_as == "number") if read_as in ("number", "order") else None
        if typed is None and is_untyped and read_as != "text":
            typed = self._infer_from_text(text.value, read_as)
        return typed or text

    def _sql_type(self, value: exp.Expr) -> str:
        return self.engine.types(select({"x": value}).from_(self.scan.view))["x"]

    def _from_stored_type(self, value: exp.Expr, read_as: ReadAs) -> TypedColumn:
        """Type a column as pandas would from Parquet, but keep every digit of long integers beside missing values."""
        sql_type = self._sql_type(value)
        if sql_type in ("DOUBLE", "FLOAT"):
            without_nan = sql("CASE WHEN NOT isnan($x) THEN $x END", x=value)
            return TypedColumn(without_nan, "number" if sql_type == "DOUBLE" else "single")
        if sql_type == "DATE":
            return TypedColumn(value, "date", is_object=True)
        if sql_type.startswith("TIMESTAMP"):
            return TypedColumn(
                value, "instant" if "ZONE" in sql_type or "TZ" in sql_type else "time", is_object=read_as == "text"
            )
        missing = self._count_rows(sql("$x IS NULL", x=value))
        if sql_type == "BOOLEAN":
            as_number = TypedColumn(sql("$x::DOUBLE", x=value), "number")
            return as_number if read_as == "number" else TypedColumn(value, "flag", is_object=bool(missing))
        is_decimal = sql_type.startswith("DECIMAL") or "HUGE" in sql_type
        if not (missing or is_decimal):
            return TypedColumn(value, "number")
        has_long_integers = self._count_rows(sql(f"abs($x::DOUBLE) >= {MAX_EXACT_FLOAT}", x=value))
        if (
            read_as == "text"
            or (read_as == "type" and is_decimal)
            or (has_long_integers and read_as not in ("type", "number"))
        ):
            return TypedColumn(value, "other", is_object=True)
        return TypedColumn(sql("$x::DOUBLE", x=value), "number")

    def _infer_from_text(self, text: exp.Expr, read_as: ReadAs) -> TypedColumn | None:
        """Infer numbers or booleans from all rows, as `pandas.read_csv` would, or return None to keep the text.

        Where values are only told apart, as for uniqueness, leading zeros keep a column as text: 007 is not 7.
        """
        cell = sql("CASE WHEN NOT list_contains($na_strings, $x) THEN $x END", x=text, na_strings=NA_STRINGS)
        tests = {
            name: sql("regexp_full_match($x, $pattern)", x=cell, pattern=pattern)
            for name, pattern in TEXT_PATTERNS.items()
        }
        tests |= {
            "fits_bigint": sql("TRY_CAST($x AS BIGINT) IS NOT NULL", x=cell),
            "present": sql("$x IS NOT NULL", x=cell),
        }
        tests |= {"not_null": sql("$x IS NOT NULL", x=text)}
        counts = self.engine.measure(
            self.scan.view, {name: sql("count(*) FILTER (WHERE $test)", test=test) for name, test in tests.items()}
        )
        if not counts["not_null"]:
            return TypedColumn(sql("TRY_CAST($x AS DOUBLE)", x=text), "number")
        if not (present := counts["present"]) or (read_as == "identity" and counts["leading_zero"]):
            return None
        if counts["integer"] == present:
            return (
                self._from_stored_type(sql("TRY_CAST($x AS BIGINT)", x=cell), read_as)
                if counts["fits_bigint"] == present
                else None
            )
        if counts["float"] == present:
            return TypedColumn(sql("TRY_CAST($x AS DOUBLE)", x=cell), "number")
        return (
            self._from_stored_type(sql("lower($x) = 'true'", x=cell), read_as) if counts["boolean"] == present else None
        )

    def _parse_numbers(self, name: str, *, required: bool) -> TypedColumn | None:
        """Parse text as numbers the way a metric would, in the source's notation, such as decimal commas.

        If some values are not numbers, raise UnsuitableDataError if `required`, and otherwise return None.
        """
        column: Column = with_notations(self.engine, self.scan, [name], self._source.decimal).columns[name]
        if not (column.notation or column.codes) and (
            inferred := self._infer_from_text(sql(f"{column.sql}::VARCHAR"), "number")
        ):
            return inferred
        typed = values.number(name, column)
        if required:
            self._require_readable(name, sql(f"{column.sql}::VARCHAR"), typed.unreadable, "a number")
        return TypedColumn(typed.value, "number") if required or not self._count_rows(typed.unreadable) else None

    def _parse_timestamps(self, name: str, text: exp.Expr, read_as: Literal["time", "instant"]) -> TypedColumn:
        """Parse ISO 8601 text as timestamps, or raise UnsuitableDataError if some values are not.

        An "instant" keeps its time zone, and a "time" is a local time with none.
        """
        instant = sql("TRY_CAST($x AS TIMESTAMPTZ)", x=text)
        unreadable = sql(
            "$t IS NULL AND NOT list_contains($na_strings, coalesce($x, ''))", t=instant, x=text, na_strings=NA_STRINGS
        )
        self._require_readable(name, text, unreadable, "a time in ISO 8601")
        return TypedColumn(instant if read_as == "instant" else sql("$t::TIMESTAMP", t=instant), read_as)

    def _require_readable(self, name: str, text: exp.Expr, unreadable: exp.Expr, expected: str) -> None:
        """Raise UnsuitableDataError, with an example, if any row meets the SQL condition `unreadable`."""
        query = sql(f"SELECT count(*), min($x) FROM {self.scan.view} WHERE $bad", x=text, bad=unreadable)
        count, example = self.engine.row(query)
        if count:
            cause = f"the column {quote(name)} has {pluralize(count, 'value')} that cannot be read as {expected}"
            raise UnsuitableDataError(f"{cause}, such as {quote(example)}", count)

    def _count_rows(self, test: exp.Expr) -> int:
        return int(self.engine.value(sql(f"SELECT count(*) FROM {self.scan.view} WHERE $test", test=test)))


@contextmanager
def open_source_rows(engine: Engine, spec: Spec, table: Table, column_names: Iterable[str]) -> Iterator[SourceRows]:
    """Yield a source's rows, with those of the named columns that exist. Its `null_values` are read as missing."""
    opened, parsed = table.provenance.scan, None
    needs = find_required_columns(spec, opened.source)
    needs.note("an expectation", *(column for column in column_names if column in opened.columns))
    opened = opened.require(needs.columns)
    with explaining_read_errors(opened.label, opened.files):
        scan = without_null_values(engine, replace(opened, unpruned_view=None), needs.source, needs.columns)
        if scan.is_text:
            columns = [scan.columns[column] for column in needs.columns]
            kept = dict.fromkeys(["file", *(raw for column in columns for raw in (column.sql, column.codes) if raw)])
            parsed = load(engine, scan, exp.select(*kept).from_(scan.view), needs.columns)
        view = engine.view(exp.select("*").from_(parsed or scan.view).where(table.provenance.where))
        yield SourceRows(engine, spec, table, replace(scan, view=view))
    if parsed:
        engine.drop_table(parsed)
    require_unchanged(opened.files)
