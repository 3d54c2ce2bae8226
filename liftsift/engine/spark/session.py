"""Opens a separate Spark session for a readout, and turns Spark's errors into short messages."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Literal
from uuid import uuid4

import duckdb

from liftsift.errors import InputError, LiftsiftError
from liftsift.formatting import escape_control_characters
from liftsift.spec.experiment import Spark
from liftsift.spec.sources.urls_and_secrets import Secrets
from liftsift.version import VERSION

# The results depend on these, so they hold whatever the cluster's defaults are.
SETTINGS = {
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.ansi.enabled": "true",
    "spark.sql.variable.substitute": "false",
    "spark.sql.files.ignoreCorruptFiles": "false",
    "spark.sql.files.ignoreMissingFiles": "false",
    "spark.sql.csv.parser.columnPruning.enabled": "false",
    "spark.sql.sources.partitionColumnTypeInference.enabled": "false",
    "spark.sql.legacy.allowHashOnMapType": "true",
}
# These are only for speed, and give way to any that the user has set.
DEFAULTS = {
    "spark.sql.execution.arrow.maxRecordsPerBatch": "32768",
    "spark.sql.execution.arrow.maxBytesPerBatch": "1000000",
    # Java will not compile a longer method.
    "spark.sql.codegen.hugeMethodLimit": "8000",
    "spark.sql.join.preferSortMergeJoin": "false",
    "spark.sql.adaptive.autoBroadcastJoinThreshold": "200MB",
    "spark.sql.constraintPropagation.enabled": "false",
}
Origin = Literal["packs", "source", "sql"]
"""What a job starts from: nothing but packs, nothing but a source that Spark reads, or anything else."""
TUNING: dict[Origin, dict[str, str]] = {
    # Packs are too few to be worth compiling code for.
    "packs": {"spark.sql.codegen.factoryMode": "NO_CODEGEN"},
    # With any other limit, Spark adds up a batch's size again after each row.
    "source": {"spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1)},
    "sql": {},
}
QUIET = {"spark.ui.showConsoleProgress": "false", "spark.log.level": "OFF"}
# For a Spark that is started on this machine, and lives for one readout. Java's second compiler would take more time
# than it saves, and packs are compressed already.
LOCAL = {
    "spark.driver.defaultJavaOptions": (
        "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=200m -XX:MetaspaceSize=300m "
        "-XX:MaxNewSize=200m -XX:+UseTransparentHugePages"
    ),
    "spark.shuffle.compress": "false",
    "spark.shuffle.file.buffer": "1m",
    "spark.shuffle.checksum.enabled": "false",
    "spark.buffer.pageSize": "8m",
    "spark.buffer.size": str(2**20),
}
FIRST_CONTACT_RETRIES = 4
UNREADABLE = re.compile(r"FAILED_READ_FILE|MALFORMED|PATH_NOT_FOUND|_NOT_FOUND|UNABLE_TO_INFER|CANNOT_MERGE|PARQUET_")


@contextmanager
def own_session(settings: Spark, secrets: Secrets) -> Iterator[tuple[Any, int]]:
    """With the number of its cores.

    It shares no temporary view or setting with the user's. A Spark that was started for it is stopped after.
    """
    config = {key: _text(value) for key, value in secrets.options(settings.config).items()}
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
        try:
            import pyspark  # noqa: F401
        except ImportError:
            raise InputError("`engine: spark` needs PySpark. Install liftsift with its `spark` extra.") from None
        with explaining(secrets, "Spark cannot be reached or started"):
            if settings.remote:
                session = _connected(secrets.filled(settings.remote), stack)
            else:
                session = _classic(secrets.filled(settings.master), config, stack)
            for key, value in DEFAULTS.items():
                if session.conf.get(key, None) is None:
                    session.conf.set(key, value)
            for key, value in (config | SETTINGS).items():
                if key in SETTINGS or settings.remote or session.conf.get(key, None) != value:
                    session.conf.set(key, value)
            cores = _cores_with_liftsift(session)
        yield session, cores


@contextmanager
def tuned(session: Any, origin: Origin) -> Iterator[None]:
    """For one job."""
    before = {key: session.conf.get(key) for key in TUNING[origin]}
    for key, value in TUNING[origin].items():
        session.conf.set(key, value)
    try:
        yield
    finally:
        for key, value in before.items():
            session.conf.set(key, value)


def _text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _connected(address: str, stack: ExitStack) -> Any:
    from pyspark.sql.connect.client.retries import DefaultPolicy
    from pyspark.sql.connect.session import SparkSession

    session = SparkSession.Builder().remote(address).create()
    stack.callback(_leave, session)
    # By default a wrong address would be tried for ten minutes.
    session.client.set_retry_policies([DefaultPolicy(max_retries=FIRST_CONTACT_RETRIES)])
    session.conf.get("spark.sql.session.timeZone")
    session.client.set_retry_policies([DefaultPolicy()])
    return session


def _leave(session: Any) -> None:
    session.client.set_retry_policies([])
    with suppress(Exception):
        session.stop()


def _classic(master: str | None, config: dict[str, str], stack: ExitStack) -> Any:
    from pyspark.errors import PySparkRuntimeError
    from pyspark.sql import SparkSession

    try:
        shared = SparkSession.active()
    except PySparkRuntimeError:
        if (master or "local").startswith("local"):
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        if master and re.fullmatch(r"local(\[.*\])?", master):
            config = LOCAL | config
            if os.environ["PYSPARK_PYTHON"] == sys.executable:
                config.setdefault("spark.python.daemon.module", "liftsift.spark_worker_launcher")
        builder = SparkSession.Builder().appName(name := f"liftsift-{uuid4().hex[:8]}").config(map={**QUIET, **config})
        shared = (builder.master(master) if master else builder).getOrCreate()
        # A context that the user made without a session keeps its own name, and must go on.
        if shared.sparkContext.appName == name:
            stack.callback(shared.stop)
    else:
        if master and master != shared.conf.get("spark.master"):
            raise InputError(
                "This process already has a Spark session on another master. "
                "Stop that session, or remove `master` from the spec."
            )
        # Making a frame makes its session the active one, so the user's makes the last.
        stack.callback(shared.createDataFrame, [(0,)])
    return shared.newSession()


def _cores_with_liftsift(session: Any) -> int:
    """Spark gives each core a share of a range."""

    def version(batches: Iterator[Any]) -> Iterator[Any]:
        from importlib import import_module
        from importlib.util import find_spec

        import pyarrow as pa

        list(batches)
        found = find_spec("liftsift") and __import__("liftsift").__version__
        if found == VERSION:
            import_module("liftsift.engine")
        yield pa.record_batch({"version": [found or "none"]})

    with tuned(session, "packs"):
        versions = [row[0] for row in session.range(1).mapInArrow(version, "version string").collect()]
    if found := min(set(versions) - {VERSION}, default=None):
        raise LiftsiftError(
            f"Spark's executors need liftsift {VERSION}, but have {escape_control_characters(found)}.\n"
            "Install it on the executors, or set the environment variable PYSPARK_PYTHON to a Python that has it."
        )
    return len(versions)


@contextmanager
def explaining(secrets: Secrets, otherwise: str = "Spark failed") -> Iterator[None]:
    """Spark's errors are pages long, and may quote credentials. DuckDB's on an executor are raised as they were."""
    try:
        yield
    except (LiftsiftError, duckdb.Error):
        raise
    except Exception as error:
        text = secrets.redact(str(error))
        if inner := re.search(r"duckdb\.(\w+Exception): (.*)", text):
            raise getattr(duckdb, inner[1])(inner[2]) from None
        stated = re.search(r"\[[A-Z_.]{8,}\].*", text) or re.search(
            r"^(?:: )?[\w.]+(?:Error|Exception): .*", text, re.M
        )
        cause = escape_control_characters(
            re.sub(r" ?SQLSTATE.*", "", stated[0] if stated else text.strip().split("\n")[0])
        )[:400].strip(": .")
        if UNREADABLE.search(text):
            raise InputError(f"Spark cannot read a source: {cause}.") from None
        raise LiftsiftError(f"{otherwise}: {cause or type(error).__name__}.") from None
