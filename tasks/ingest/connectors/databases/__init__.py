"""Copies a database table or query to a local Parquet file.

All databases share this code. A driver only connects, describes column types and returns batches of rows.
"""

import re
from collections.abc import Collection
from pathlib import Path

from liftsift.errors import InputError, LiftsiftError, TransientError
from liftsift.formatting import escape_control_characters, join_names, normalize_name, quote
from liftsift.spec import Source
from liftsift.spec.sources.urls_and_secrets import Secrets
from liftsift.tasks.ingest import column_purpose_by_name
from liftsift.tasks.ingest.connectors.databases.bigquery import BigQuery
from liftsift.tasks.ingest.connectors.databases.clickhouse import ClickHouse
from liftsift.tasks.ingest.connectors.databases.column_types import Field, save
from liftsift.tasks.ingest.connectors.databases.driver import Driver
from liftsift.tasks.ingest.connectors.databases.mysql import MySql
from liftsift.tasks.ingest.connectors.databases.postgres import Postgres
from liftsift.tasks.ingest.connectors.databases.redshift import Redshift
from liftsift.tasks.ingest.connectors.databases.snowflake import Snowflake
from liftsift.tasks.ingest.connectors.databases.table_or_query import identifier, relation_of
from liftsift.tasks.ingest.connectors.parquet_extract import Extract
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.connectors.retrying import retrying
from liftsift.tasks.ingest.connectors.time_filter_pushdown import gaps_of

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
    )
)


def fetch(
    source: Source, label: str, path: Path, sieve: PartitionFilter | None, wanted: Collection[str] | None
) -> Extract:
    secrets = Secrets()
    address = secrets.filled(source.database)

    def transfer() -> Extract:
        driver = _driver_for(address)
        try:
            relation = relation_of(source, driver.dialect)
            with driver.connected(address):
                return _copy(driver, relation, path, sieve, wanted)
        except LiftsiftError:
            raise
        except Exception as error:
            raise _explained(driver, error, secrets) from None

    def labelled() -> Extract:
        try:
            return transfer()
        except LiftsiftError as error:
            raise type(error)(f"{label}: {error}") from None

    return retrying(labelled)


def _driver_for(address: str) -> Driver:
    """An address with no scheme is PostgreSQL's list of keys and values."""
    match = re.match(r"(\w+)(\+\w+)?://", address)
    if (scheme := match[1].lower() if match else "postgresql") not in DRIVERS:
        raise InputError(
            f"the `database` address must start with {join_names((f'{s}://' for s in DRIVERS), joiner='or', most=9)}."
        )
    return DRIVERS[scheme]()


def _copy(
    driver: Driver, relation: str, path: Path, sieve: PartitionFilter | None, wanted: Collection[str] | None
) -> Extract:
    """The rows come from one statement, so they are of one moment."""

    def named(name: str) -> str:
        return f"source.{identifier(name, driver.dialect)}"

    fields = driver.describe(f"SELECT * FROM {relation}")
    chosen = _chosen(fields, wanted)
    columns = ", ".join(f"{each.reading.format(named(each.name))} AS liftsift_{n}" for n, each in enumerate(chosen))
    query, beyond = f"SELECT {columns} FROM {relation}", set()
    if gaps := gaps_of(sieve, {each.name: each.clock for each in chosen}):
        time = named(gaps.column)
        query += f" WHERE {gaps.sql(time)}"
        probe = f"SELECT 1 AS found FROM {relation} WHERE "
        beyond = {side for side in gaps.sides if driver.has_rows(f"{probe}{gaps.sql(time, side)} LIMIT 1")}
    save(path, chosen, driver.batches(query))
    return Extract(path, [each.name for each in chosen], [each.name for each in fields], beyond)


def _chosen(fields: list[Field], wanted: Collection[str] | None) -> list[Field]:
    names, asked = [each.name for each in fields], set(map(normalize_name, wanted or ()))
    for name in wanted or ():
        if names.count(name) > 1:
            raise InputError(f"two columns are named {quote(name)}. Rename one.")
    if not (single := [each for each in fields if names.count(each.name) == 1]):
        raise InputError("there is no column with a unique name. Rename the columns in a `query`.")
    chosen = [
        each
        for each in single
        if wanted is None or normalize_name(each.name) in asked or column_purpose_by_name.is_named(each.name, WATCHED)
    ]
    return chosen or single[:1]


def _explained(driver: Driver, error: Exception, secrets: Secrets) -> LiftsiftError:
    """Each driver has errors of its own, which may quote credentials."""
    if isinstance(error, ImportError):
        return InputError(
            f"{driver.title} needs a driver. Install it with `pip install {driver.packages}`, "
            f"or install liftsift with its `{driver.extra}` extra."
        )
    cause = (
        escape_control_characters(driver.cause(secrets.redact(str(error))))[:300].rstrip(". ") or type(error).__name__
    )
    if driver.may_pass(error):
        return TransientError(f"the rows could not all be fetched: {cause}.")
    return InputError(f"{driver.title} refuses the request: {cause}.")
