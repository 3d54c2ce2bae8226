"""Retries a download or a database read from its start after a temporary failure."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from liftsift.errors import TransientError

log = logging.getLogger(__name__)

T = TypeVar("T")

DELAYS_SECONDS = (1.0, 4.0)


def retrying(transfer: Callable[[], T]) -> T:
    """Run a transfer, and retry it after a transient error.

    `analyze` and the direct path have no flow to do this for them.
    """
    for delay in DELAYS_SECONDS:
        try:
            return transfer()
        except TransientError as error:
            log.warning("%s Trying again.", error)
            time.sleep(delay)
    return transfer()
