"""Copies a database table or query to a local Parquet file.

All databases share this code. A driver only connects, describes column types and returns batches of rows.
"""

import logging
import re
import time
from collections.abc import Collection, Iterator
from datetime import timedelta
from pathlib import Path

from liftsift.cache import MAX_UNUSED_SECONDS, Cache
from liftsift.errors import InputError, LiftsiftError, TransientError
from liftsift.formatting import escape_control_characters, join_names, normalize_name, quote
from liftsift.spec import Source
from liftsift.spec.sources.urls_and_secrets import Secrets
from liftsift.tasks.ingest import column_purpose_by_name
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.ingest.connectors.daily_partitions import read_partitions
from liftsift.tasks.ingest.connectors.databases.bigquery import BigQuery
from liftsift.tasks.ingest.connectors.databases.checksums import ChecksummedTable
from liftsift.tasks.ingest.connectors.databases.clickhouse import ClickHouse
from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field, save
from liftsift.tasks.ingest.connectors.databases.driver import Driver
from liftsift.tasks.ingest.connectors.databases.mysql import MySql
from liftsift.tasks.ingest.connectors.databases.postgres import Postgres
from liftsift.tasks.ingest.connectors.databases.redshift import Redshift
from liftsift.tasks.ingest.connectors.databases.snowflake import Snowflake
from liftsift.tasks.ingest.connectors.databases.table_or_query import relation_of
from liftsift.tasks.ingest.connectors.databases.time_limits import NoAnswerError
from liftsift.tasks.ingest.connectors.parquet_extract import Extract
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.connectors.retrying import retrying
from liftsift.tasks.ingest.connectors.time_filter_pushdown import Partition, SkippedRanges, find_skipped_ranges

log = logging.getLogger(__name__)

ALL_COLUMNS, REFRESH_SECONDS = "", 3600
DRIVERS: dict[str, type[Driver]] = {
    "postgresql": Postgres,
    "postgres": Postgres,
    "mysql": MySql,
    "mariadb": MySql,
    "clickhouse": ClickHouse,
    "snowflake": Snowflake,
    "bigquery": BigQuery,
    "redshift": Redshift,
}
# The checks for mixed experiments and currencies, and for repeated units and events, read columns that no spec names.
WATCHED = "|".join(
    (
        column_purpose_by_name.EXPERIMENT,
        column_purpose_by_name.CURRENCY,
        column_purpose_by_name.PERSON,
        column_purpose_by_name.EVENT_ID,
        column_purpose_by_name.SLICE,
        column_purpose_by_name.STATUS,
        column_purpose_by_name.ROW_VERSION,
        r"(\w+ )?(updated|modified)( (at|on|time))?",
    )
)


def fetch(
    source: Source,
    label: str,
    path: Path,
    partition_filter: PartitionFilter | None,
    wanted: Collection[str] | None,
    cache: Cache,
) -> Extract:
    """Copy the `wanted` columns of the rows that the filter keeps to a file, from the cache as far as it is current."""
    secrets = Secrets()
    address = secrets.filled(source.database)

    def transfer(cache: Cache) -> Extract:
        driver = _driver_for(address)
        try:
            relation = relation_of(source, driver.dialect)
            with driver.open(address, source):
                fields = driver.read_fields(f"SELECT * FROM {relation}")
                chosen = _chosen(fields, wanted)
                skipped = find_skipped_ranges(partition_filter, {field.name: field.clock for field in chosen})
                others = _select(fields, share_columns(cache, source, wanted))
                shared = [field for field in fields if field in chosen or field in others]
                shards = driver.shard_condition(source.table, partition_filter.span if partition_filter else None)
                table = ChecksummedTable(driver, address, relation, shared, skipped, shards)
                save(path, chosen, _read_rows(table, chosen, cache, path.parent, source.settled_after))
                beyond = _find_sides_with_rows(table, skipped) if skipped else set()
            return Extract(path, [field.name for field in chosen], [field.name for field in fields], beyond)
        except _ChecksumsRefusedError as error:
            extract, cause = transfer(Cache()), _describe(driver, error, secrets)
            log.warning("%s is read without the cache, because %s refuses its query: %s.", label, driver.title, cause)
            return extract
        except LiftsiftError:
            raise
        except Exception as error:
            raise _explained(driver, error, secrets) from None

    def labelled() -> Extract:
        try:
            return transfer(cache)
        except LiftsiftError as error:
            raise type(error)(f"{label}: {error}") from None

    return retrying(labelled)


class _ChecksumsRefusedError(Exception):
    """A query for the cache failed. The cause may be its checksums, or a column that another experiment asked for."""


def _read_rows(
    table: ChecksummedTable, chosen: list[Field], cache: Cache, folder: Path, settled_after: timedelta | None
) -> Iterator[Batch]:
    """Return the chosen columns of a table's rows. With no cache, they come from one statement."""
    driver, partitions = table.driver, table.skipped.partitions if table.skipped else [Partition()]
    if not cache.folder:
        return driver.read_all(table.select(driver.select_list(chosen), partitions))
    try:
        batches = read_partitions(cache, table, partitions, folder, settled_after)
    except Exception as error:
        if isinstance(error, TransientError | NoAnswerError) or driver.is_transient(error):
            raise
        raise _ChecksumsRefusedError(error) from None
    return (batch.select([table.fields.index(field) for field in chosen]).columns for batch in batches)


def _driver_for(address: str) -> Driver:
    """Return the driver for an address. One with no scheme is PostgreSQL's list of keys and values."""
    match = re.match(r"(\w+)(\+\w+)?://", address)
    if (scheme := match[1].lower() if match else "postgresql") not in DRIVERS:
        raise InputError(
            f"the `database` address must start with {join_names((f'{s}://' for s in DRIVERS), joiner='or', most=9)}."
        )
    return DRIVERS[scheme]()


def share_columns(cache: Cache, source: Source, wanted: Collection[str] | None) -> list[str] | None:
    """Record that a run needs some columns of a table, and return all that recent runs have needed. None means all.

    Every run fetches all of those, so that the rows which one has fetched serve the others.
    """
    key, now = ["columns", source.database, source.table, source.query], time.time()
    with cache.locked(key):
        known = {name: at for name, at in (cache.load_value(key) or {}).items() if now - at < MAX_UNUSED_SECONDS}
        asked = [ALL_COLUMNS] if wanted is None else wanted
        if any(now - known.get(name, 0) > REFRESH_SECONDS for name in asked):
            cache.save_value(key, known := known | dict.fromkeys(asked, now))
    return None if ALL_COLUMNS in known else list(known)


def _find_sides_with_rows(table: ChecksummedTable, skipped: SkippedRanges) -> set[str]:
    probe, column = f"SELECT 1 AS found FROM {table.relation} WHERE {table.shards}", table.driver.column(skipped.column)
    return {
        side for side in skipped.sides if table.driver.has_rows(f"{probe} AND ({skipped.sql(column, side)}) LIMIT 1")
    }


def _chosen(fields: list[Field], wanted: Collection[str] | None) -> list[Field]:
    names = [field.name for field in fields]
    for name in wanted or ():
        if names.count(name) > 1:
            raise InputError(f"two columns are named {quote(name)}. Rename one.")
    if not (single := _select(fields, None)):
        raise InputError("there is no column with a unique name. Rename the columns in a `query`.")
    return _select(fields, wanted) or single[:1]


def _select(fields: list[Field], wanted: Collection[str] | None) -> list[Field]:
    """Return the fields that are wanted or that the checks look at, of those with a name of their own."""
    names, asked = [field.name for field in fields], set(map(normalize_name, wanted or ()))
    return [
        field
        for field in fields
        if names.count(field.name) == 1
        if wanted is None or normalize_name(field.name) in asked or _is_checked(field)
    ]


def _is_checked(field: Field) -> bool:
    """Return whether the checks may look at a column, to judge by its name and type."""
    is_time = bool(field.clock) or is_named(field.name, column_purpose_by_name.TIME)
    return is_named(field.name, WATCHED) or (is_time and is_named(field.name, column_purpose_by_name.UPDATE_TIME))


def _explained(driver: Driver, error: Exception, secrets: Secrets) -> LiftsiftError:
    """Convert a driver's error to one of liftsift's, without the credentials that it may quote."""
    if isinstance(error, ImportError):
        return InputError(
            f"{driver.title} needs a driver. Install it with `pip install {driver.packages}`, "
            f"or install liftsift with its `{driver.extra}` extra."
        )
    cause = _describe(driver, error, secrets)
    if driver.is_transient(error):
        return TransientError(f"the rows could not all be fetched: {cause}.")
    return InputError(f"{driver.title} refuses the request: {cause}.")


def _describe(driver: Driver, error: Exception, secrets: Secrets) -> str:
    cause = escape_control_characters(driver.cause(secrets.redact(str(error))))
    return cause[:300].rstrip(". ") or type(error).__name__
