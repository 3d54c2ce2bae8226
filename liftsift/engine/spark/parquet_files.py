"""Opens as a DataFrame the Parquet files that a query names, as `read_parquet([…]) AS name(columns)`."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from os.path import normpath
from typing import Any
from urllib.parse import unquote, urlsplit
from uuid import uuid4

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.connection import connect, evaluate
from liftsift.engine.duckdb_engine import BATCH_ROWS
from liftsift.engine.spark.type_encoding import NOT_IN_SPARK, Types, encode, encoding_query, spark_schema
from liftsift.engine.sql_builder import as_text, sql


def register_udf(session: Any, function: Callable[[pa.Table], pa.Table], kind: str) -> str:
    """Give Spark SQL a function from a table of arguments to a column of a DuckDB type, and return its name."""
    from pyspark.sql.functions import arrow_udf

    result_type = spark_schema(evaluate(f"SELECT {encode(f'NULL::{kind}', kind)}", "UTC").schema)[0].dataType
    udf = arrow_udf(lambda *columns: function(pa.table(columns, [""] * len(columns)))[0].combine_chunks(), result_type)
    session.udf.register(name := f"udf_{uuid4().hex}", udf)
    return name


def spark_path(path: str) -> str:
    """Return a local file's URL, escaped so that Spark does not take its brackets and braces for a pattern."""
    return "file://" + re.sub(r"[][{}*?\\]", r"\\\g<0>", path)


def read_parquet(session: Any, table: exp.Table, types: Types) -> Any:
    """Return the files' rows, with each one's `file_index`. All files must have the columns of these `types`."""
    patterns = [literal.name for literal in next(table.find_all(exp.Array)).expressions]
    paths = [re.sub(r"\[([*?[])\]", r"\1", pattern) for pattern in patterns]
    relations = [as_text(sql("read_parquet($file, hive_partitioning = false)", file=one)) for one in patterns]
    names = [*table.alias_column_names, "file_index"]
    # Spark cannot read such types as nanoseconds, names that differ only in case, or files that it takes as hidden.
    twins = {f"{name.lower()}*" for name, _ in types}
    is_unusual = any(NOT_IN_SPARK.search(kind) or re.sub(r"_\d+$", "*", name.lower()) in twins for name, kind in types)
    if is_unusual or any(re.search(r"/[._][^/]*$|:", path) for path in paths):
        plain = list(zip(names, [*(kind for _, kind in types), "BIGINT"], strict=True))
        queries = [encoding_query(plain, f"(SELECT *, {n}::BIGINT FROM {one})") for n, one in enumerate(relations)]
        schema = spark_schema(evaluate(f"{queries[0]} LIMIT 0", "UTC").schema)
        return session.range(0, len(paths), 1, len(paths)).mapInArrow(partial(_read, queries), schema)
    schema = spark_schema(evaluate(f"FROM {relations[0]} LIMIT 0", "UTC").schema)
    frame = session.read.schema(schema).option("recursiveFileLookup", True).parquet(*map(spark_path, paths))
    frame = frame.select("*", frame.metadataColumn("_metadata")["file_path"]).toDF(*names)
    index = f"{register_udf(session, partial(_find_files, paths), 'BIGINT')}(file_index)" if paths[1:] else "0L"
    return frame.selectExpr(*names[:-1], f"{index} AS file_index")


def _read(queries: list[str], numbers: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    with connect("UTC", threads="1") as connection:
        for number in (number for batch in numbers for number in batch.column(0).to_pylist()):
            yield from connection.sql(queries[number]).to_arrow_reader(BATCH_ROWS // 4)


def _find_files(paths: list[str], urls: pa.Table) -> pa.Table:
    distinct, normalised = urls[0].combine_chunks().dictionary_encode(), list(map(normpath, paths))
    indexes = [normalised.index(unquote(urlsplit(url).path)) for url in distinct.dictionary.to_pylist()]
    return pa.table({"index": pa.array(indexes, pa.int64()).take(distinct.indices)})
