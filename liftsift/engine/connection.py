"""Opens DuckDB connections, and runs small queries on Arrow tables inside a block's function or a Spark task."""

from functools import cache

import duckdb
import pyarrow as pa


def connect(timezone: str, **config: str) -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(
        config={"autoinstall_known_extensions": False, "python_enable_replacements": False, **config}
    )
    connection.execute("SET enable_progress_bar = false")
    # The system caches local files already, and does not charge that to this process.
    connection.execute("SET enable_external_file_cache = false")
    connection.execute("SET GLOBAL TimeZone = ?", [timezone])
    return connection


def evaluate(query: str, timezone: str, given: pa.Table | pa.RecordBatch | None = None) -> pa.Table:
    """Run a query in this thread. It may read the table `given`, whose columns are then named c0, c1 and so on."""
    with _shared_connection(timezone).cursor() as cursor:
        if given is not None:
            cursor.register("given", given.rename_columns([f"c{n}" for n in range(given.num_columns)]))
        return cursor.sql(query).to_arrow_table()


@cache
def _shared_connection(timezone: str) -> duckdb.DuckDBPyConnection:
    return connect(timezone, threads="1")
