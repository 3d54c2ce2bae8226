"""Sending what is pending: one message for each address, and one Prefect event for each finding."""

import json
import logging
import os
import re
import subprocess
import sys
from itertools import groupby
from pathlib import Path
from urllib.parse import quote

from liftsift.errors import LiftsiftError
from liftsift.formats import counted, printable
from liftsift.results.alert_files import Delivery
from liftsift.spec.alerts import REFERENCE
from liftsift.tasks.alert import sender
from liftsift.tasks.alert.audience import EVENTS, Audience
from liftsift.tasks.alert.ledger import Ledger
from liftsift.tasks.publish import REPORT_FILE
from liftsift.tasks.publish.store.runs import folder_name

log = logging.getLogger(__name__)

SEND_SECONDS = 45
MOST_IN_A_MESSAGE = 25
TROUBLE = {"guardrail", "invalid", "stale", "failed"}


def deliver(ledger: Ledger, audience: Audience, out: Path) -> None:
    ledger.save()
    for digest, url in audience.urls.items():
        # The address is a secret, so the log knows it by its place in the spec.
        name = url if REFERENCE.fullmatch(url) else f"address {audience.alerts.urls.index(url) + 1} of `alerts.urls`"
        try:
            while batch := ledger.pending(digest)[:MOST_IN_A_MESSAGE]:
                _send(_resolved(url, audience), _message(batch, audience, out))
                ledger.delivered(batch)
                log.info("Sent %s to %s", counted(len(batch), "alert"), name)
        except LiftsiftError as error:
            kept = counted(len(ledger.pending(digest)), "alert")
            log.warning("Could not send %s to %s: %s. The next run tries again.", kept, name, error)
    if emit := audience.channels.emit:
        waiting = ledger.pending(EVENTS)
        ledger.delivered([e for e in waiting if emit(audience.experiment, e.alert, _location(e.run, audience, out))])


def _resolved(url: str, audience: Audience) -> str:
    def value(reference: re.Match[str]) -> str:
        if reference[1]:
            return audience.channels.secret(reference[2])
        if not os.environ.get(reference[2]):
            raise LiftsiftError(f"the environment variable {reference[2]} is not set")
        return os.environ[reference[2]]

    return REFERENCE.sub(value, url).strip()


def _message(batch: list[Delivery], audience: Audience, out: Path) -> dict[str, str]:
    lines = []
    for run, deliveries in groupby(batch, key=lambda each: each.run):
        lines += [_inert(line) for each in deliveries for line in each.alert.text.split("\n")]
        lines += [f"Report: {_location(run, audience, out)}"] if run else []
    kinds = dict.fromkeys(each.alert.kind for each in batch)
    return {
        "title": f"liftsift: {_inert(audience.experiment)} ({', '.join(kinds)})",
        "body": "\n".join(lines),
        "notify_type": "warning" if kinds.keys() & TROUBLE else "info",
    }


def _inert(text: str) -> str:
    """A space of no width keeps a name from becoming a tag, a mention or a link in a chat."""
    return re.sub(r"[<@\]]|:(?=//)", "\\g<0>\u200b", printable(text))


def _location(run: str | None, audience: Audience, out: Path) -> str | None:
    if run is None:
        return None
    path, base = Path(folder_name(audience.experiment), run, REPORT_FILE), audience.alerts.report_url
    return f"{base.rstrip('/')}/{quote(path.as_posix())}" if base else str(out.absolute() / path)


def _send(url: str, message: dict[str, str]) -> None:
    """In a process of its own, which can be stopped if it hangs, and whose log, with the address in it, is dropped."""
    try:
        status = subprocess.run(
            [sys.executable, "-P", sender.__file__],
            input=json.dumps({"url": url, **message}).encode(),
            capture_output=True,
            timeout=SEND_SECONDS,
            check=False,
        ).returncode
    except subprocess.TimeoutExpired:
        raise LiftsiftError(f"it did not answer within {SEND_SECONDS} seconds") from None
    if status == sender.NOT_AN_ADDRESS:
        raise LiftsiftError("Apprise does not know that kind of address. A JSON webhook starts with jsons://")
    if status:
        raise LiftsiftError("it refused the message, or did not answer")
