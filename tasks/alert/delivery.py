"""Sending what is pending: messages to each address, and one Prefect event for each finding."""

import logging
from collections import deque
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import get_args

from liftsift.errors import LiftsiftError
from liftsift.formatting import counted
from liftsift.results.alert_state import Refusal
from liftsift.spec.alerts import REFERENCE, Kind
from liftsift.tasks.alert.apprise_client import Connection, connected, refusal
from liftsift.tasks.alert.delivery_log import Ledger
from liftsift.tasks.alert.message_formatting import Messages
from liftsift.tasks.alert.recipients import EVENTS, Audience, digest

log = logging.getLogger(__name__)

FIRST_WAIT, LONGEST_WAIT = timedelta(seconds=10), timedelta(minutes=30)
# After this many attempts the fault may lie in one message, which must not hold up the rest. Someone should know, too.
STUCK = 5
MOST_REFUSALS = 4


def deliver(ledger: Ledger, audience: Audience, out: Path, *, patiently: bool = False) -> None:
    """If `patiently`, an address that has refused is left alone for a time that doubles."""
    ledger.save()
    messages = Messages(audience, out)

    def attempt(destination: str, url: str | None) -> None:
        before, count = ledger.state.refusals.get(destination), len(ledger.pending(destination))
        if not count or (patiently and before and datetime.now(UTC) < next_attempt(before)):
            return
        try:
            _send(ledger, destination, url, messages) if url else _emit(ledger, messages)
            log.log(
                logging.INFO if url else logging.DEBUG, "Sent %s to %s", counted(count, "alert"), label(audience, url)
            )
        except LiftsiftError as error:
            ledger.refused(destination, str(error))
            kept = counted(len(ledger.pending(destination)), "alert")
            log.warning("Could not send %s to %s: %s. It will be tried again.", kept, label(audience, url), error)

    for destination, url in audience.written.items():
        attempt(destination, url)
    if audience.channels.emit:
        attempt(EVENTS, None)
    for each in ledger.state.pending:
        is_own = each.destination not in (EVENTS, *audience.operator)
        if is_own and (each.destination not in audience.written or _is_stuck(ledger, each.destination)):
            ledger.copy(each.alert, each.run, {key: list(get_args(Kind)) for key in audience.operator})
    ledger.save()
    for destination, url in audience.operator.items():
        if destination not in audience.written:
            attempt(destination, url)


def next_attempt(last: Refusal) -> datetime:
    wait: timedelta = FIRST_WAIT * 2 ** min(last.attempts - 1, 20)
    return last.at + min(wait, LONGEST_WAIT)


def label(audience: Audience, url: str | None) -> str:
    """An address is a secret, so a log knows it by its place."""
    if url is None or REFERENCE.fullmatch(url):
        return url or "Prefect"
    own = list(audience.written.values())
    return f"address {own.index(url) + 1} of `alerts.urls`" if url in own else "the operator"


def _is_stuck(ledger: Ledger, destination: str) -> bool:
    return destination in ledger.state.refusals and ledger.state.refusals[destination].attempts >= STUCK


def _send(ledger: Ledger, destination: str, url: str, messages: Messages) -> None:
    with connected(url, messages.audience.channels.secret) as connection:
        targets = {name: digest(name, messages.audience.experiment) for name in connection.targets}
        ledger.settle(destination, list(targets.values()))
        refusing = [name for name in targets if not _reach(ledger, destination, connection, name, targets, messages)]
    if refusing:
        raise LiftsiftError(refusal(len(refusing), len(targets)))


def _reach(
    ledger: Ledger, destination: str, connection: Connection, target: str, targets: dict[str, str], messages: Messages
) -> bool:
    """Whether the target now has everything. Each message is recorded as soon as it is taken."""
    owed = [each for each in ledger.pending(destination) if targets[target] not in each.reached]
    waiting, refusals = deque(messages.batches(owed, connection.targets[target])), 0
    while waiting and refusals < (MOST_REFUSALS if _is_stuck(ledger, destination) else 1):
        if connection.send(target, messages.of(batch := waiting.popleft())):
            ledger.reached(batch, targets[target], list(targets.values()))
            continue
        refusals += 1
        waiting.extendleft([each] for each in reversed(batch) if len(batch) > 1)
    return all(targets[target] in each.reached for each in ledger.pending(destination))


def _emit(ledger: Ledger, messages: Messages) -> None:
    audience = messages.audience
    assert audience.channels.emit
    for each in ledger.pending(EVENTS):
        audience.channels.emit(audience.experiment, each.alert, messages.location(each.run) if each.run else None)
        ledger.reached([each], EVENTS, [EVENTS])
