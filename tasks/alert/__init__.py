"""Stage 8: tell each destination of each finding, once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from liftsift.errors import LiftsiftError, explanation
from liftsift.results import Results
from liftsift.results.alert_files import OUTBOX_FILE, Alert, Failure, Outbox
from liftsift.tasks.alert.audience import Audience, Channels, audience_of
from liftsift.tasks.alert.delivery import deliver
from liftsift.tasks.alert.findings import findings
from liftsift.tasks.alert.ledger import Ledger, open_ledger
from liftsift.tasks.publish import update_index
from liftsift.tasks.publish.store.runs import folder_name
from liftsift.timeline import Timeline

__all__ = ["Audience", "Channels", "alerting_on_failure", "audience_of", "outbox", "report_failure", "send_alerts"]

log = logging.getLogger(__name__)


def outbox(results: Results, timeline: Timeline, audience: Audience) -> dict[str, bytes]:
    """The file to publish with a run, if anyone is listening."""
    if not audience.destinations:
        return {}
    through = min(timeline.moment(timeline.cutoff), datetime.now(UTC))
    box = Outbox(through=through, destinations=audience.destinations, alerts=findings(results))
    return {OUTBOX_FILE: box.model_dump_json().encode()}


def send_alerts(audience: Audience, out: Path) -> None:
    """Send what the published runs have found and what is still pending. A failure here costs no readout."""
    if audience.destinations:
        with _harmless(), open_ledger(out, audience.experiment) as ledger:
            deliver(ledger, audience, out)


def report_failure(audience: Audience, out: Path, message: str) -> None:
    """A run by hand that has nobody to tell leaves the output folder as it was."""
    if not audience.destinations:
        return
    failure = Failure(at=datetime.now(UTC), message=message)
    alert = Alert(key='["failed"]', kind="failed", text=f"The readout failed: {message}")

    def tell(ledger: Ledger) -> None:
        ledger.take_failure(failure, alert, audience.destinations)
        deliver(ledger, audience, out)

    with _harmless():
        if not (audience.alerts.urls or audience.channels.unattended):
            tell(Ledger.unsaved(audience.experiment))
            return
        with open_ledger(out, audience.experiment) as ledger:
            tell(ledger)
        if (out / folder_name(audience.experiment)).is_dir():
            update_index(out)


@contextmanager
def alerting_on_failure(source: object, out: Path, channels: Channels | None) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        with suppress(LiftsiftError):
            report_failure(audience_of(source, channels), out, " ".join(explanation(error).split()))
        raise


@contextmanager
def _harmless() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.warning("Alerts were not sent, and wait for the next run. %s", explanation(error))
