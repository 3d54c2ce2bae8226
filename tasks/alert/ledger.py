"""An experiment's record of what each destination has been told, and of what is still to be sent."""

import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from filelock import FileLock

from liftsift.errors import InputError, TransientError
from liftsift.results.alert_files import (
    OUTBOX_FILE,
    STATE_FILE,
    Alert,
    AlertState,
    Delivery,
    Failure,
    read_outbox,
    read_state,
)
from liftsift.results.records import LaterFormatError
from liftsift.spec.alerts import Kind
from liftsift.tasks.publish.store.runs import folder_name, new_run_name, replace_file

log = logging.getLogger(__name__)

LOCK_SECONDS = 300
# These are told again if they end and then come back. A metric that hovers at its boundary is not.
RECURRING = ("invalid", "stale", "failed")


class Ledger:
    def __init__(self, state: AlertState, file: Path | None) -> None:
        self.state, self._saved, self._file = state, state, file

    @classmethod
    def unsaved(cls, experiment: str) -> Self:
        return cls(AlertState(experiment=experiment), None)

    def take_runs(self, folder: Path) -> None:
        """Queue the findings of runs that are new here. A backfill of an earlier day has no news."""
        files = {file.parent.name: file for file in sorted(folder.glob(f"[!.]*/{OUTBOX_FILE}"))}
        for run in [run for run in files if run not in self.state.runs]:
            try:
                box = read_outbox(files[run])
            except LaterFormatError:
                raise
            except InputError as error:
                log.warning("%s", error)
                continue
            if self.state.through is None or box.through >= self.state.through:
                current = {alert.key for alert in box.alerts}
                told = {
                    destination: [key for key in keys if key in current or json.loads(key)[0] not in RECURRING]
                    for destination, keys in self.state.told.items()
                }
                self._set(told=told, through=box.through, failure=None)
                self._queue(box.alerts, box.destinations, run)
        self._set(runs=list(files))

    def take_failure(self, failure: Failure, alert: Alert, destinations: dict[str, list[Kind]]) -> None:
        self._set(failure=failure)
        self._queue([alert], destinations, None)

    def pending(self, destination: str) -> list[Delivery]:
        return [each for each in self.state.pending if each.destination == destination]

    def delivered(self, deliveries: list[Delivery]) -> None:
        self._set(pending=[each for each in self.state.pending if each not in deliveries])
        self.save()

    def save(self) -> None:
        """Where the disk is full, alerts still go out, at the risk of going out again."""
        try:
            if self._file and self.state != self._saved:
                replace_file(self._file, self.state.model_dump_json(indent=2).encode())
                self._saved = self.state
        except TransientError as error:
            log.warning("The record of alerts cannot be saved, so some may be sent again. %s", error)

    def _queue(self, alerts: list[Alert], destinations: dict[str, list[Kind]], run: str | None) -> None:
        """An alert that is still waiting takes the newer wording."""
        told, pending = dict(self.state.told), {(each.destination, each.alert.key): each for each in self.state.pending}
        for destination, kinds in destinations.items():
            keys = dict.fromkeys(told.get(destination, []))
            for alert in alerts:
                if alert.kind in kinds and (alert.key not in keys or (destination, alert.key) in pending):
                    pending[destination, alert.key] = Delivery(destination=destination, alert=alert, run=run)
                    keys[alert.key] = None
            told[destination] = list(keys)
        self._set(told=told, pending=list(pending.values()))

    def _set(self, **fields: object) -> None:
        self.state = self.state.model_copy(update=fields)


@contextmanager
def open_ledger(out: Path, experiment: str) -> Iterator[Ledger]:
    """Held by one run at a time, so that two runs at once do not both send a finding."""
    folder = out / folder_name(experiment)
    file: Path | None = folder / STATE_FILE
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / ".alerts.lock", timeout=LOCK_SECONDS))
        except TimeoutError as error:
            raise TransientError(f"{folder}: another run is still sending alerts.") from error
        except OSError as error:
            log.warning("%s: alerts cannot be recorded here, so some may be sent again: %s.", folder, error.strerror)
            file = None
        ledger = Ledger(_state(folder / STATE_FILE, experiment), file)
        ledger.take_runs(folder)
        yield ledger


def _state(file: Path, experiment: str) -> AlertState:
    try:
        if file.exists():
            return read_state(file)
    except InputError as error:
        if isinstance(error, LaterFormatError) or isinstance(error.__cause__, OSError):
            raise
        aside = file.rename(file.with_suffix(f".damaged-{new_run_name()}"))
        log.warning("%s It is kept as %s, and earlier alerts are sent again.", error, aside.name)
    return AlertState(experiment=experiment)
