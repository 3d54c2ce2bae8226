"""Ends a deployed run that takes too long."""

import faulthandler
import os
from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import TypeAdapter, ValidationError

from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec.parsing.field_types import Duration

RUN_TIMEOUT_VARIABLE = "LIFTSIFT_RUN_TIMEOUT"
STANDARD_ERROR = 2


def read_run_timeout() -> float:
    """Return the limit in seconds, or 0 if there is none."""
    text = os.environ.get(RUN_TIMEOUT_VARIABLE)
    try:
        return float(TypeAdapter(Duration).validate_python(text).total_seconds()) if text else 0
    except ValidationError:
        raise InputError(f"The run timeout {quote(text)} is not a duration, such as 2h.") from None


@contextmanager
def exit_at_timeout() -> Iterator[None]:
    """End the process if the block outlasts the limit, and log where it was. The flow's crash hook then alerts.

    Prefect's own timeout raises an exception, which a call that is stuck outside Python never sees.
    """
    if seconds := read_run_timeout():
        faulthandler.dump_traceback_later(seconds, exit=True, file=STANDARD_ERROR)
    try:
        yield
    finally:
        if seconds:
            faulthandler.cancel_dump_traceback_later()
