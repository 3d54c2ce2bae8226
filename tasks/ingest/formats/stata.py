"""Converts Stata files to Parquet, one chunk at a time."""

import struct
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.file_discovery import File, explaining_os_errors

ROWS_PER_CHUNK = 100_000
# No Stata name has a space, so these cannot collide with one.
CODES = "{} codes"


def as_parquet(file: File, copy: Path) -> File:
    """Convert a Stata file to Parquet.

    A column with value labels becomes its labels, and its codes get a column of their own.
    """
    try:
        with explaining_os_errors(file.name), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            labels = _labels(file.readable)
            with pd.read_stata(file.readable, convert_categoricals=False, chunksize=ROWS_PER_CHUNK) as parts:
                tables = (_table(part, labels) for part in parts)
                if (first := next(tables, None)) is None:
                    raise InputError(f"{file.name}: there are no rows.")
                with pq.ParquetWriter(copy, first.schema) as writer:
                    writer.write_table(first)
                    for table in tables:
                        writer.write_table(table.cast(first.schema))
    except (ValueError, struct.error, LookupError) as error:
        raise InputError(f"{file.name}: this is not a Stata file, or it is cut short. Export it again.") from error
    return replace(file, readable=copy)


def _labels(path: Path) -> dict[str, dict[float, str]]:
    with pd.read_stata(path, iterator=True) as reader:
        sets = reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = zip(reader.variable_labels(), reader._lbllist, strict=True)  # type: ignore[attr-defined]
        return {column: sets[name] for column, name in used if name in sets}


def _table(part: pd.DataFrame, labels: dict[str, dict[float, str]]) -> pa.Table:
    columns = {}
    for name in map(str, part.columns):
        values = part[name]
        # A column must have one type in every chunk, whether or not the chunk has missing values.
        columns[name] = values.astype(float) if pd.api.types.is_integer_dtype(values) else values
        if name in labels and pd.api.types.is_numeric_dtype(values):
            texts = {code: labels[name].get(code, f"{code:.15g}") for code in values.dropna().unique()}
            columns[CODES.format(name)], columns[name] = columns[name], values.map(texts).astype("string")
    return pa.Table.from_pandas(pd.DataFrame(columns), preserve_index=False)
