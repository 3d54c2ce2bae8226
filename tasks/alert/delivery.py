"""Delivers the pending alerts: as messages to each address, and as one Prefect event for each alert."""

import logging
from collections import deque
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import get_args

from liftsift.errors import LiftsiftError
from liftsift.formatting import pluralize
from liftsift.results.alert_state import DeliveryFailure
from liftsift.spec.alerts import REFERENCE, Kind
from liftsift.tasks.alert.apprise_client import AppriseConnection, connect, describe_failed_targets
from liftsift.tasks.alert.delivery_log import DeliveryLog
from liftsift.tasks.alert.message_formatting import MessageFormatter
from liftsift.tasks.alert.recipients import PREFECT_EVENTS, Recipients, hash_address

log = logging.getLogger(__name__)

MIN_RETRY_WAIT, MAX_RETRY_WAIT = timedelta(seconds=10), timedelta(minutes=30)
# After this many failed attempts in a row, an address is stuck. One bad message may be the cause, so its alerts are
# then tried one by one. The operator gets them too.
ATTEMPTS_UNTIL_STUCK = 5
# How many messages a stuck address may refuse in one attempt. Any other attempt ends at the first refusal.
MAX_REFUSALS_WHEN_STUCK = 4


def deliver_pending(delivery_log: DeliveryLog, recipients: Recipients, out: Path, *, back_off: bool = False) -> None:
    """Try to send every pending alert, and copy to the operator those that cannot be delivered.

    With `back_off`, an address that failed is skipped until its next retry is due.
    """
    delivery_log.save()
    formatter = MessageFormatter(recipients, out)

    def try_destination(destination: str, url: str | None) -> None:
        """Send a destination's pending alerts, and record and log any failure. With no `url`, emit Prefect events."""
        last_failure = delivery_log.state.refusals.get(destination)
        pending = delivery_log.list_pending(destination)
        if not pending or (back_off and last_failure and datetime.now(UTC) < next_retry_time(last_failure)):
            return
        name = describe_address(recipients, url)
        try:
            if url:
                _send_to_address(delivery_log, destination, url, formatter)
            else:
                _emit_events(delivery_log, formatter)
            titles = ", ".join(dict.fromkeys(delivery.alert.title for delivery in pending))
            sent = f"{pluralize(len(pending), 'alert')} (subject: {titles})"
            log.log(logging.INFO if url else logging.DEBUG, "Sent %s to %s", sent, name)
        except LiftsiftError as error:
            delivery_log.record_failed_attempt(destination, str(error))
            unsent = pluralize(len(delivery_log.list_pending(destination)), "alert")
            log.warning("Could not send %s to %s: %s. liftsift will try again later.", unsent, name, error)

    for destination, url in recipients.urls.items():
        try_destination(destination, url)
    if recipients.channels.emit_event:
        try_destination(PREFECT_EVENTS, None)
    _copy_undeliverable_to_operator(delivery_log, recipients)
    for destination, url in recipients.operator_urls.items():
        if destination not in recipients.urls:
            try_destination(destination, url)


def next_retry_time(last_failure: DeliveryFailure) -> datetime:
    """Return when to try a failing address again. The wait doubles with each failed attempt, up to a limit."""
    wait: timedelta = MIN_RETRY_WAIT * 2 ** min(last_failure.attempts - 1, 20)
    return last_failure.at + min(wait, MAX_RETRY_WAIT)


def describe_address(recipients: Recipients, url: str | None) -> str:
    """Name an address for the log without revealing it: by its `${NAME}` reference, or by its position in the spec."""
    if url is None:
        return "Prefect"
    if REFERENCE.fullmatch(url):
        return f"the address stored in {url}"
    spec_urls = list(recipients.urls.values())
    return f"address {spec_urls.index(url) + 1} of `alerts.urls`" if url in spec_urls else "the operator's address"


def _copy_undeliverable_to_operator(delivery_log: DeliveryLog, recipients: Recipients) -> None:
    """Queue for the operator each pending alert whose own address is stuck, or whose URL is no longer known."""
    operator_destinations = {destination: list(get_args(Kind)) for destination in recipients.operator_urls}
    for delivery in delivery_log.state.pending:
        destination = delivery.destination
        if destination == PREFECT_EVENTS or destination in operator_destinations:
            continue
        if destination not in recipients.urls or _is_stuck(delivery_log, destination):
            delivery_log.queue_where_unsent(delivery.alert, delivery.run, operator_destinations)
    delivery_log.save()


def _is_stuck(delivery_log: DeliveryLog, destination: str) -> bool:
    """Return whether so many attempts to reach a destination have failed in a row that it needs special handling."""
    last_failure = delivery_log.state.refusals.get(destination)
    return last_failure is not None and last_failure.attempts >= ATTEMPTS_UNTIL_STUCK


def _send_to_address(delivery_log: DeliveryLog, destination: str, url: str, formatter: MessageFormatter) -> None:
    """Send an address's pending alerts to each of its targets, such as chat channels. Raise an error if any fails."""
    recipients = formatter.recipients
    with connect(url, recipients.channels.read_secret, delivery_log.sender_lock) as connection:
        target_hashes = {target: hash_address(target, recipients.experiment) for target in connection.max_lengths}
        delivery_log.remove_delivered(destination, list(target_hashes.values()))
        failed_targets = [
            target
            for target in target_hashes
            if not _send_to_target(delivery_log, destination, connection, target, target_hashes, formatter)
        ]
    if failed_targets:
        raise LiftsiftError(describe_failed_targets(len(failed_targets), len(target_hashes)))


def _send_to_target(
    delivery_log: DeliveryLog,
    destination: str,
    connection: AppriseConnection,
    target: str,
    target_hashes: dict[str, str],
    formatter: MessageFormatter,
) -> bool:
    """Send one target of an address the pending alerts that it lacks, and return whether it now has them all.

    Each message is recorded as soon as it is accepted. If the address is stuck, a refused batch is retried one alert
    at a time.
    """
    target_hash, all_hashes = target_hashes[target], list(target_hashes.values())
    unsent = [delivery for delivery in delivery_log.list_pending(destination) if target_hash not in delivery.reached]
    batches = deque(formatter.split_into_batches(unsent, connection.max_lengths[target]))
    refusals = 0
    while batches and refusals < (MAX_REFUSALS_WHEN_STUCK if _is_stuck(delivery_log, destination) else 1):
        batch = batches.popleft()
        with delivery_log.draft_delivery(batch, target_hash, all_hashes) as rename:
            is_accepted = connection.send(
                target, formatter.format_message(batch, connection.max_lengths[target]), rename
            )
        if is_accepted:
            delivery_log.record_delivery(batch, target_hash, all_hashes)
            continue
        refusals += 1
        if len(batch) > 1:
            batches.extendleft([delivery] for delivery in reversed(batch))
    return all(target_hash in delivery.reached for delivery in delivery_log.list_pending(destination))


def _emit_events(delivery_log: DeliveryLog, formatter: MessageFormatter) -> None:
    """Send each alert that is pending for Prefect as an event, and record it as delivered."""
    recipients = formatter.recipients
    assert recipients.channels.emit_event
    for delivery in delivery_log.list_pending(PREFECT_EVENTS):
        report_location = formatter.locate_report(delivery.run) if delivery.run else None
        recipients.channels.emit_event(recipients.experiment, delivery.alert, report_location)
        delivery_log.record_delivery([delivery], PREFECT_EVENTS, [PREFECT_EVENTS])
