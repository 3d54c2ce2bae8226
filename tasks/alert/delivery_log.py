"""An experiment's record of what each destination has been told, and of what is still to be sent."""

import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock

from liftsift.errors import InputError, TransientError
from liftsift.results.alert_state import (
    OUTBOX_FILE,
    SERVICE,
    SERVICE_FOLDER,
    SPARE_FILE,
    STATE_FILE,
    Alert,
    AlertState,
    Delivery,
    Failure,
    Outbox,
    Refusal,
    read_outbox,
    read_state,
)
from liftsift.results.run_history import run_names
from liftsift.results.versioned_files import LaterFormatError
from liftsift.spec.alerts import Kind
from liftsift.tasks.alert.recipients import EVENTS, TROUBLES, Audience
from liftsift.tasks.alert.triggers import recovery
from liftsift.tasks.publish.store.run_folders import folder_name, new_run_name, replace_file

log = logging.getLogger(__name__)

LOCK_SECONDS = 900
FAILED = json.dumps(["failed"])


class Ledger:
    """With no `folder`, nothing is saved."""

    def __init__(self, state: AlertState, folder: Path | None = None, saved: AlertState | None = None) -> None:
        self.state, self._saved, self._folder = state, saved, folder

    def take_runs(self, folder: Path, *, only_latest: bool = False) -> None:
        """Queue the findings of runs that are new here. A backfill of an earlier day has no news."""
        names, taken = run_names(folder), set(self.state.runs)
        boxes = [(run, box) for run in reversed(names) if run not in taken and (box := _outbox(folder / run))]
        for run, box in sorted(boxes, key=lambda pair: pair[1].through)[-1:] if only_latest else boxes:
            if self.state.through is None or box.through >= self.state.through:
                self._set(through=box.through)
                self.end_troubles({alert.key for alert in box.alerts}, run, box.context)
                self.queue(box.alerts, box.destinations, run)
        self._set(runs=names)

    def take_audience(self, audience: Audience) -> None:
        """Remember the addresses. What waits for one that a sound spec has replaced goes to the new ones."""
        self._set(spec=audience.file or self.state.spec, addresses=audience.addresses, report_url=audience.report_url)
        if audience.is_sound and audience.addresses:
            present = {*audience.addresses, *audience.operator, EVENTS}
            for each in [each for each in self.state.pending if each.destination not in present]:
                self._drop(each)
                self.copy(each.alert, each.run, {key: address.kinds for key, address in audience.addresses.items()})

    def take_failure(self, failure: Failure, alert: Alert, destinations: dict[str, list[Kind]]) -> None:
        if not (known := self.state.failure) or known.message != failure.message:
            self._set(failure=failure)
            self.queue([alert], destinations, None)
        else:
            self.copy(alert, None, destinations)

    def end_troubles(self, lasting: set[str], run: str | None, context: str, kinds: list[Kind] = TROUBLES) -> None:
        """Whoever heard of a trouble hears of its end, and of it again if it comes back.

        A metric that hovers at its boundary is not told again.
        """
        told, starts = {}, tuple(json.dumps([kind])[:-1] for kind in kinds)
        for destination, keys in self.state.told.items():
            ended = [key for key in keys if key.startswith(starts) and key not in lasting]
            told[destination] = [key for key in keys if key not in ended]
            for key in ended:
                alert = recovery(key, context, of_service=self.state.experiment == SERVICE, has_run=bool(run))
                self._put(Delivery(destination=destination, alert=alert, run=run))
        self._set(told=told, failure=None)

    def forget_failure(self) -> None:
        self._set(
            failure=None, told={key: [each for each in keys if each != FAILED] for key, keys in self.state.told.items()}
        )

    def queue(self, alerts: list[Alert], destinations: dict[str, list[Kind]], run: str | None) -> None:
        """An alert that is still waiting takes the newer wording."""
        for destination, kinds in destinations.items():
            for alert in (alert for alert in alerts if alert.kind in kinds):
                waiting, told = self._waiting(destination, alert), self.state.told.get(destination, [])
                if alert.key not in told:
                    self._set(told=self.state.told | {destination: [*told, alert.key]})
                    self._put(Delivery(destination=destination, alert=alert, run=run))
                elif waiting:
                    self._swap(waiting, waiting.model_copy(update={"alert": alert, "run": run}))

    def copy(self, alert: Alert, run: str | None, destinations: dict[str, list[Kind]]) -> None:
        """To those that have not been told. The end of a trouble is only for those who heard of it."""
        if not alert.over:
            told = self.state.told
            untold = {key: kinds for key, kinds in destinations.items() if alert.key not in told.get(key, ())}
            self.queue([alert], untold, run)

    def pending(self, destination: str) -> list[Delivery]:
        return [each for each in self.state.pending if each.destination == destination]

    def reached(self, deliveries: list[Delivery], target: str, targets: list[str]) -> None:
        """One of an address's `targets` has these."""
        for each in deliveries:
            if waiting := self._waiting(each.destination, each.alert):
                self._swap(waiting, waiting.model_copy(update={"reached": [*waiting.reached, target]}))
        self.settle(deliveries[0].destination, targets)

    def settle(self, destination: str, targets: list[str]) -> None:
        """What all of its `targets` have is delivered."""
        for each in self.pending(destination):
            if set(targets) <= set(each.reached):
                self._drop(each)
        self.save()

    def refused(self, destination: str, cause: str) -> None:
        attempts = before.attempts + 1 if (before := self.state.refusals.get(destination)) else 1
        refusal = Refusal(attempts=attempts, at=datetime.now(UTC), cause=cause)
        self._set(refusals=self.state.refusals | {destination: refusal})
        self.save()

    def save(self) -> None:
        """Where the disk is full, alerts still go out, at the risk of going out again."""
        waiting = {each.destination for each in self.state.pending}
        self._set(refusals={key: each for key, each in self.state.refusals.items() if key in waiting})
        try:
            if self._folder and self.state != self._saved:
                content = json.dumps(self.state.model_dump(mode="json"), indent=2).encode()
                for name in (SPARE_FILE, STATE_FILE):
                    replace_file(self._folder / name, content)
                self._saved = self.state
        except TransientError as error:
            log.warning("The record of alerts cannot be saved, so some may be sent again. %s", error)

    def _waiting(self, destination: str, alert: Alert) -> Delivery | None:
        return next((each for each in self.pending(destination) if each.alert.key == alert.key), None)

    def _put(self, delivery: Delivery) -> None:
        """A trouble that comes and goes during an outage keeps only its latest turn, so the queue stays short."""
        if waiting := self._waiting(delivery.destination, delivery.alert):
            self._drop(waiting)
        self._set(pending=[*self.state.pending, delivery])

    def _swap(self, old: Delivery, new: Delivery) -> None:
        self._set(pending=[new if each is old else each for each in self.state.pending])

    def _drop(self, delivery: Delivery) -> None:
        self._set(pending=[each for each in self.state.pending if each is not delivery])

    def _set(self, **fields: object) -> None:
        self.state = self.state.model_copy(update=fields)


def ledger_folder(out: Path, experiment: str) -> Path:
    return out / (SERVICE_FOLDER if experiment == SERVICE else folder_name(experiment))


@contextmanager
def open_ledger(out: Path, audience: Audience) -> Iterator[Ledger]:
    """Held by one run at a time, so that two runs at once do not both send a finding."""
    folder, is_writable = ledger_folder(out, audience.experiment), True
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / ".alerts.lock", timeout=LOCK_SECONDS))
        except TimeoutError as error:
            raise TransientError(f"{folder}: another run is still sending alerts.") from error
        except OSError as error:
            log.warning("%s: alerts cannot be recorded here, so some may be sent again: %s.", folder, error.strerror)
            is_writable = False
        saved = _stored(folder / STATE_FILE)
        known = saved or _stored(folder / SPARE_FILE)
        ledger = Ledger(known or AlertState(experiment=audience.experiment), folder if is_writable else None, saved)
        # With no record left of what was sent, only what holds now is worth the risk of telling twice.
        ledger.take_runs(folder, only_latest=not known and any(folder.glob("*alerts.damaged-*")))
        ledger.take_audience(audience)
        yield ledger


def _stored(file: Path) -> AlertState | None:
    try:
        return read_state(file) if file.exists() else None
    except InputError as error:
        if isinstance(error, LaterFormatError) or isinstance(error.__cause__, OSError):
            raise
        aside = file.rename(file.with_suffix(f".damaged-{new_run_name()}"))
        log.warning("%s It is kept as %s, and made again.", error, aside.name)
        return None


def _outbox(run: Path) -> Outbox | None:
    try:
        return read_outbox(run / OUTBOX_FILE) if (run / OUTBOX_FILE).exists() else None
    except LaterFormatError:
        raise
    except InputError as error:
        log.warning("%s", error)
        return None
