"""Whoever runs `serve` or the sweep: their alerts, and the heartbeat that tells them when there can be none."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

from liftsift.errors import LiftsiftError
from liftsift.results.alert_state import SERVICE
from liftsift.tasks.alert import Audience, Channels, report_failure, report_recovery
from liftsift.tasks.alert.apprise_client import resolved, send_now
from liftsift.tasks.alert.recipients import OPERATOR_VARIABLE

log = logging.getLogger(__name__)

HEARTBEAT_VARIABLE = "LIFTSIFT_HEARTBEAT"
BEAT_SECONDS = 10


@dataclass(frozen=True)
class Operator:
    """A failure of the service is told once, and so is its end."""

    out: Path
    channels: Channels

    def failed(self, message: str) -> None:
        report_failure(Audience(SERVICE, self.channels), self.out, message, patiently=True)

    def recovered(self) -> None:
        report_recovery(Audience(SERVICE, self.channels), self.out)


@contextmanager
def telling(operator: str | None, variable: str = OPERATOR_VARIABLE) -> Iterator[None]:
    """Hand an address on to every run from here, without making it a parameter that Prefect records."""
    before = os.environ.get(variable)
    if operator:
        os.environ[variable] = operator
    try:
        yield
    finally:
        os.environ.pop(variable, None)
        os.environ.update({variable: before} if before is not None else {})


def beat(address: str | None, channels: Channels) -> None:
    """Fetch a web address, as a dead man's switch expects. Any other kind gets a message."""
    if not (address := address or os.environ.get(HEARTBEAT_VARIABLE)):
        return
    try:
        if (url := resolved(address, channels.secret)).startswith(("http://", "https://")):
            httpx.get(url, timeout=BEAT_SECONDS, follow_redirects=True).raise_for_status()
        else:
            send_now(url, channels.secret, "liftsift (heartbeat)", "liftsift is running.")
    except (httpx.HTTPError, httpx.InvalidURL, LiftsiftError) as error:
        # An HTTP error's text holds the address.
        log.warning("The heartbeat failed: %s.", error if isinstance(error, LiftsiftError) else type(error).__name__)
