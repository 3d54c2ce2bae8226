"""Alerts for the operator, who runs `serve` or the sweep, and the heartbeat that shows liftsift is still running."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

from liftsift.errors import LiftsiftError
from liftsift.results.alert_state import SERVICE
from liftsift.tasks.alert import Channels, Recipients, report_failure, report_recovery
from liftsift.tasks.alert.apprise_client import expand_references, send_once

log = logging.getLogger(__name__)

HEARTBEAT_VARIABLE = "LIFTSIFT_HEARTBEAT"
HEARTBEAT_TIMEOUT_SECONDS = 10


@dataclass(frozen=True)
class OperatorAlerts:
    """Alerts the operator once when `serve` or the sweep itself fails, and once when it recovers."""

    out: Path
    channels: Channels

    def report_failure(self, message: str) -> None:
        report_failure(Recipients(SERVICE, self.channels), self.out, message, back_off=True)

    def report_recovery(self) -> None:
        report_recovery(Recipients(SERVICE, self.channels), self.out)


@contextmanager
def set_environment_variable(name: str, value: str | None) -> Iterator[None]:
    """Set an environment variable while the block runs. An empty value leaves the variable as it is.

    This passes an address to every run that the block starts, without making it a parameter that Prefect records.
    """
    previous = os.environ.get(name)
    if value:
        os.environ[name] = value
    try:
        yield
    finally:
        if previous is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = previous


def send_heartbeat(address: str | None, channels: Channels) -> None:
    """Signal to a monitor (a dead man's switch) that liftsift is running. A failure is only logged.

    A web address is fetched, and any other Apprise address is sent a message.
    """
    address = address or os.environ.get(HEARTBEAT_VARIABLE)
    if not address:
        return
    try:
        url = expand_references(address, channels.read_secret)
        if url.startswith(("http://", "https://")):
            httpx.get(url, timeout=HEARTBEAT_TIMEOUT_SECONDS, follow_redirects=True).raise_for_status()
        else:
            send_once(url, channels.read_secret, "liftsift (heartbeat)", "liftsift is running.")
    except (httpx.HTTPError, httpx.InvalidURL, LiftsiftError) as error:
        # An HTTP error's text contains the address, which may be secret.
        cause = error if isinstance(error, LiftsiftError) else type(error).__name__
        log.warning("The heartbeat could not be sent to its monitoring address: %s.", cause)
