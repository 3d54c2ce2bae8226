"""The alert stage: sends each finding, failure and recovery to each destination exactly once.

A destination is an Apprise address (such as a Slack channel or a webhook), or Prefect's event stream. A run's alerts
are published with it, in an outbox. They are then queued in the experiment's delivery log until they are delivered.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import UTC, datetime
from pathlib import Path

from liftsift.errors import explain_error
from liftsift.formatting import escape_control_characters
from liftsift.results import Results
from liftsift.results.alert_state import OUTBOX_FILE, SERVICE, AlertState, Failure, Outbox
from liftsift.tasks.alert import triggers
from liftsift.tasks.alert.delivery import deliver_pending
from liftsift.tasks.alert.delivery_log import DeliveryLog, get_delivery_log_folder, open_delivery_log
from liftsift.tasks.alert.recipients import Channels, Recipients, find_recipients
from liftsift.tasks.publish import update_index
from liftsift.timeline import Timeline

__all__ = [
    "Channels",
    "Recipients",
    "alert_on_failure",
    "build_outbox",
    "find_recipients",
    "report_failure",
    "report_recovery",
    "send_alerts",
]

log = logging.getLogger(__name__)


def build_outbox(results: Results, timeline: Timeline, recipients: Recipients) -> dict[str, bytes]:
    """Return the file of a run's alerts, by file name, to publish with the run. With no destinations there is none."""
    if not recipients.destinations:
        return {}
    # The cutoff alone would not do: if `end` is moved into the past, the final analysis would look like a backfill.
    through = min(max(timeline.to_datetime(timeline.cutoff), timeline.as_of), datetime.now(UTC))
    context = triggers.summarize_readout(results)
    alerts = triggers.find_alerts(results, context)
    outbox = Outbox(through=through, destinations=recipients.destinations, alerts=alerts, context=context)
    return {OUTBOX_FILE: outbox.model_dump_json().encode()}


def send_alerts(recipients: Recipients, out: Path, *, back_off: bool = False) -> None:
    """Send the alerts of an experiment's newly published runs, and any that are still undelivered.

    An error here is only logged, so it never fails a readout. With `back_off`, an address that failed recently is
    left until its next retry is due.
    """
    if recipients.destinations:
        with _log_instead_of_raising(), open_delivery_log(out, recipients) as delivery_log:
            deliver_pending(delivery_log, recipients, out, back_off=back_off)


def report_failure(recipients: Recipients, out: Path, message: str, *, back_off: bool = False) -> None:
    """Send an alert that a readout, a spec or the service has failed, and show the failure on the index page.

    A manual run with no address to alert leaves the output folder unchanged.
    """
    channels, now = recipients.channels, datetime.now(UTC)
    if not (recipients.destinations or channels.unattended):
        return
    failure = Failure(
        at=now, message=escape_control_characters(" ".join(message.split())), of_spec=not recipients.spec_is_valid
    )
    alert = triggers.make_failure_alert(failure.message, now, is_service=recipients.experiment == SERVICE)
    should_save = recipients.addresses or channels.operator or channels.unattended
    in_memory_log = nullcontext(DeliveryLog(AlertState(experiment=recipients.experiment)))
    with _log_instead_of_raising():
        with open_delivery_log(out, recipients) if should_save else in_memory_log as delivery_log:
            delivery_log.record_failure(failure, alert, recipients.destinations)
            deliver_pending(delivery_log, recipients, out, back_off=back_off)
        if should_save and get_delivery_log_folder(out, recipients.experiment).is_dir():
            update_index(out)


def report_recovery(recipients: Recipients, out: Path, *, silently: bool = False) -> None:
    """Clear the failure of a spec or of the service and, unless `silently`, tell those who were alerted to it.

    A failed readout does not need this, because the next successful one clears its failure.
    """
    if not get_delivery_log_folder(out, recipients.experiment).is_dir():
        return
    with _log_instead_of_raising(), open_delivery_log(out, recipients) as delivery_log:
        if silently:
            delivery_log.forget_failure()
        else:
            context = triggers.describe_time(datetime.now(UTC))
            delivery_log.queue_recoveries(ongoing_keys=set(), run=None, context=context, kinds=["failed"])
        deliver_pending(delivery_log, recipients, out, back_off=True)
    update_index(out)


@contextmanager
def alert_on_failure(spec_source: object, out: Path, channels: Channels | None) -> Iterator[None]:
    """If the block raises an error, send a failure alert to the spec's recipients, and raise the error again."""
    try:
        yield
    except Exception as error:
        with _log_instead_of_raising():
            report_failure(find_recipients(spec_source, out, channels), out, explain_error(error))
        raise


@contextmanager
def _log_instead_of_raising() -> Iterator[None]:
    """Turn any error in the block into a logged warning, so that a problem with alerts never fails a readout."""
    try:
        yield
    except Exception as error:
        log.warning("Alerts could not be sent, and will be tried again later. %s", explain_error(error))
