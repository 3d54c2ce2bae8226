"""Stage 8: tell each destination of each finding, once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import UTC, datetime
from pathlib import Path

from liftsift.errors import explanation
from liftsift.formatting import printable
from liftsift.results import Results
from liftsift.results.alert_state import OUTBOX_FILE, SERVICE, AlertState, Failure, Outbox
from liftsift.tasks.alert import triggers
from liftsift.tasks.alert.delivery import deliver
from liftsift.tasks.alert.delivery_log import Ledger, ledger_folder, open_ledger
from liftsift.tasks.alert.recipients import Audience, Channels, audience_of
from liftsift.tasks.publish import update_index
from liftsift.tasks.publish.report.html_pages import moment_text
from liftsift.timeline import Timeline

__all__ = [
    "Audience",
    "Channels",
    "alerting_on_failure",
    "audience_of",
    "outbox",
    "report_failure",
    "report_recovery",
    "send_alerts",
]

log = logging.getLogger(__name__)


def outbox(results: Results, timeline: Timeline, audience: Audience) -> dict[str, bytes]:
    """The file to publish with a run, if anyone is listening."""
    if not audience.destinations:
        return {}
    # Not the cutoff alone: with `end` moved to a day gone by, the final look would pass for a backfill.
    through = min(max(timeline.moment(timeline.cutoff), timeline.as_of), datetime.now(UTC))
    context = triggers.context_of(results)
    alerts = triggers.findings(results, context)
    box = Outbox(through=through, destinations=audience.destinations, alerts=alerts, context=context)
    return {OUTBOX_FILE: box.model_dump_json().encode()}


def send_alerts(audience: Audience, out: Path, *, patiently: bool = False) -> None:
    """Send what the published runs have found and what is still pending. A failure here costs no readout."""
    if audience.destinations:
        with _harmless(), open_ledger(out, audience) as ledger:
            deliver(ledger, audience, out, patiently=patiently)


def report_failure(audience: Audience, out: Path, message: str, *, patiently: bool = False) -> None:
    """A run by hand that has nobody to tell leaves the output folder as it was."""
    channels, now = audience.channels, datetime.now(UTC)
    if not (audience.destinations or channels.unattended):
        return
    failure = Failure(at=now, message=printable(" ".join(message.split())), of_spec=not audience.is_sound)
    alert = triggers.failure(failure.message, now, of_service=audience.experiment == SERVICE)
    is_kept = audience.addresses or channels.operator or channels.unattended
    unsaved = nullcontext(Ledger(AlertState(experiment=audience.experiment)))
    with _harmless():
        with open_ledger(out, audience) if is_kept else unsaved as ledger:
            ledger.take_failure(failure, alert, audience.destinations)
            deliver(ledger, audience, out, patiently=patiently)
        if is_kept and ledger_folder(out, audience.experiment).is_dir():
            update_index(out)


def report_recovery(audience: Audience, out: Path, *, quietly: bool = False) -> None:
    """For a failure that no readout's success will end: of a spec, or of the service."""
    if ledger_folder(out, audience.experiment).is_dir():
        with _harmless(), open_ledger(out, audience) as ledger:
            if quietly:
                ledger.forget_failure()
            else:
                ledger.end_troubles(set(), None, f"That was at {moment_text(datetime.now(UTC))}.", ["failed"])
            deliver(ledger, audience, out, patiently=True)
        update_index(out)


@contextmanager
def alerting_on_failure(source: object, out: Path, channels: Channels | None) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        with _harmless():
            report_failure(audience_of(source, out, channels), out, explanation(error))
        raise


@contextmanager
def _harmless() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.warning("Alerts were not sent, and will be tried again. %s", explanation(error))
