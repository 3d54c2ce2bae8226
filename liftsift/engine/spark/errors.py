"""Turns Spark's errors, which are pages long and may quote credentials, into short messages."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb

from liftsift.errors import InputError, LiftsiftError, TransientError
from liftsift.formatting import escape_control_characters
from liftsift.spec.sources.urls_and_secrets import Secrets
from liftsift.version import VERSION

BAD_INPUT = re.compile(
    r"\[((PATH|TABLE_OR_VIEW|SCHEMA|CATALOG|DATA_SOURCE)_NOT_FOUND|REQUIRES_SINGLE_PART_NAMESPACE|MALFORMED_"
    r"|UNABLE_TO_INFER|CANNOT_MERGE|PARQUET_|FAILED_READ_FILE)"
)
# A read that fails for one of these reasons is no fault of the source.
CLUSTER_FAILURE = re.compile(
    r"(ExecutorLostFailure|OutOfMemoryError|\w*FetchFailedException|(Socket|Connect|UnknownHost)\w*Exception"
    r"|SparkContext was shut down|Master removed our application|Python worker exited unexpectedly).*"
)
NO_LIFTSIFT = re.compile(r"(ModuleNotFound|Import|Attribute)Error: .*(module .*'liftsift|liftsift is at version).*")


@contextmanager
def explaining(secrets: Secrets, otherwise: str = "Spark failed") -> Iterator[None]:
    """Raise InputError only for a source that is at fault. DuckDB's errors on an executor are raised as they were."""
    try:
        yield
    except (LiftsiftError, duckdb.Error):
        raise
    except Exception as error:
        text = secrets.redact(str(error)).strip() or type(error).__name__
        if inner := re.search(r"duckdb\.((?:Conversion|OutOfRange|InvalidInput)Exception): (.*)", text):
            raise getattr(duckdb, inner[1])(inner[2]) from None
        if missing := NO_LIFTSIFT.search(text):
            raise LiftsiftError(
                f"Spark's executors need liftsift {VERSION}: {_shorten(missing[0])}.\n"
                "Install it on the executors, or set the environment variable PYSPARK_PYTHON to a Python that has it."
            ) from None
        if failure := CLUSTER_FAILURE.search(text):
            raise LiftsiftError(f"{otherwise}: {_shorten(failure[0])}. See the cluster's logs.") from None
        stated = re.search(r"\[[A-Z_.]{8,}\].*", text) or re.search(r"^(: )?[\w.]+(Error|Exception): .*", text, re.M)
        cause = _shorten(stated[0] if stated else text.split("\n")[0])
        if "FILE_NOT_EXIST" in text:
            raise TransientError(f"A source changed while Spark was reading it: {cause}.") from None
        if BAD_INPUT.search(text):
            raise InputError(f"Spark cannot read a source: {cause}.") from None
        raise LiftsiftError(f"{otherwise}: {cause}.") from None


def _shorten(line: str) -> str:
    return escape_control_characters(re.sub(r" ?SQLSTATE.*", "", line))[:400].strip(": .")
