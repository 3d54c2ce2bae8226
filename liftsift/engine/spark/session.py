"""Opens a separate Spark session for a readout."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from uuid import uuid4

from liftsift.engine.spark.errors import explaining
from liftsift.errors import InputError
from liftsift.spec.experiment import Spark
from liftsift.spec.sources.urls_and_secrets import Secrets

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
    "spark.sql.execution.arrow.maxBytesPerBatch": "16m",
    # Without this, adaptive execution leaves a persisted DataFrame in 200 partitions, however small it is.
    "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning": "true",
    # Constraints take exponential time to propagate through many aliases.
    "spark.sql.constraintPropagation.enabled": "false",
}
QUIET = {"spark.ui.showConsoleProgress": "false", "spark.log.level": "OFF"}


@contextmanager
def own_session(settings: Spark, secrets: Secrets) -> Iterator[Any]:
    """Open a session that shares no view or setting with the user's. A Spark that is started for it is stopped."""
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
        try:
            from pyspark.sql.utils import to_str
        except ImportError:
            raise InputError("`engine: spark` needs PySpark. Install liftsift with its `spark` extra.") from None
        config = {key: str(to_str(value)) for key, value in secrets.options(settings.config).items()}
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
        yield session


def _connected(address: str, stack: ExitStack) -> Any:
    from pyspark.sql.connect.client.retries import DefaultPolicy
    from pyspark.sql.connect.session import SparkSession

    session = SparkSession.Builder().remote(address).create()
    stack.callback(_leave, session)
    # By default a wrong address would be tried for ten minutes.
    session.client.set_retry_policies([DefaultPolicy(max_retries=4)])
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
