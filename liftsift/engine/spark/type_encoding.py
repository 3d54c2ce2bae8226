"""Converts between DuckDB's types and Spark's. Values of the types that Spark lacks are encoded, mostly as text."""

import re
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.sql_builder import as_text

Types = Sequence[tuple[str, str]]
"""The name and the DuckDB type of each column."""

NOT_IN_SPARK = re.compile(r"\b(U\w*INT\w*|UUID|TIMESTAMP_\w+|TIME(_NS)?|INTERVAL|VARIANT|ENUM|NULL|GEOMETRY|UNION)\b")
IS_NESTED = re.compile(r"^(STRUCT|MAP|UNION|VARIANT)|\]$")


def encode(value: str, kind: str) -> str:
    """Return DuckDB SQL for a value in a type that Spark has."""
    if not NOT_IN_SPARK.search(kind):
        return value
    if re.fullmatch(r"U\w+INT|UINTEGER", kind):
        return f"({value})::{'DECIMAL(20, 0)' if kind == 'UBIGINT' else 'BIGINT'}"
    return f"({value})::JSON::VARCHAR" if IS_NESTED.search(kind) else f"({value})::VARCHAR"


def decode(value: str, kind: str) -> str:
    """Return DuckDB SQL that undoes `encode`, and gives the value exactly its type."""
    return f"{value}::JSON::{kind}" if NOT_IN_SPARK.search(kind) and IS_NESTED.search(kind) else f"{value}::{kind}"


def encoding_query(types: Types, relation: str) -> str:
    """Return a query that encodes a relation's columns."""
    columns = ", ".join(f'{encode(f"c{n}", kind)} AS "{name}"' for n, (name, kind) in enumerate(types))
    return f"SELECT {columns} FROM {relation} AS plain({', '.join(f'c{n}' for n in range(len(types)))})"


def decoding_query(types: Types, relation: str = "given") -> str:
    """Return a query that decodes a relation's columns c0, c1 and so on."""
    columns = (f"{decode(f'c{n}', kind)} AS {as_text(exp.to_identifier(name))}" for n, (name, kind) in enumerate(types))
    return f"SELECT {', '.join(columns) or 1} FROM {relation}"


def spark_schema(schema: pa.Schema) -> Any:
    from pyspark.sql.pandas.types import from_arrow_schema

    return from_arrow_schema(schema, prefer_timestamp_ntz=True)
