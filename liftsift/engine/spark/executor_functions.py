"""Runs DuckDB on batches of Spark's rows, and converts the values of the types that Spark lacks."""

import gc
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from inspect import Parameter, Signature, signature
from typing import Any, TypeVar, cast

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.connection import evaluate
from liftsift.engine.sql_builder import as_text
from liftsift.version import VERSION

F = TypeVar("F", bound=Callable[..., Any])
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


def evaluate_column(query: str, timezone: str, *columns: pa.Array) -> pa.Array:
    return evaluate(query, timezone, pa.table(columns, [""] * len(columns))).column(0).combine_chunks()


def evaluate_batches(query: str, timezone: str, batches: Iterable[pa.RecordBatch]) -> tuple[Any, ...]:
    """Return the one row of a query on all the batches together, or an empty tuple if there are none."""
    tables = list(map(pa.table, batches))
    return (
        tuple(one[0].as_py() for one in evaluate(query, timezone, pa.concat_tables(tables)).columns) if tables else ()
    )


def for_executors(function: F) -> F:
    """Return a function for Spark to run, which first checks that the executor has this version of liftsift."""
    version = VERSION

    def run(*arguments: Any) -> Any:
        _prepare(version)
        return function(*arguments)

    # Spark chooses the arguments by the signature.
    parameters = [
        parameter.replace(annotation=Parameter.empty) for parameter in signature(function).parameters.values()
    ]
    vars(run)["__signature__"] = Signature(parameters)
    return cast(F, run)


@cache
def _prepare(driver_version: str) -> None:
    if driver_version != VERSION:
        raise ImportError(f"liftsift is at version {VERSION}")
    # Spark collects garbage after every task, which would otherwise scan all the libraries that are loaded.
    gc.freeze()
