"""An experiment's delivery log: which alerts each destination has been sent, and which are still pending."""

import json
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock

from liftsift.errors import InputError, TransientError
from liftsift.results.alert_state import (
    BACKUP_FILE,
    OUTBOX_FILE,
    SERVICE,
    SERVICE_FOLDER,
    STATE_FILE,
    Alert,
    AlertState,
    Delivery,
    DeliveryFailure,
    Failure,
    Outbox,
    read_outbox,
    read_state,
)
from liftsift.results.run_history import run_names
from liftsift.results.versioned_files import LaterFormatError
from liftsift.spec.alerts import Kind
from liftsift.tasks.alert.recipients import PREFECT_EVENTS, PROBLEM_KINDS, Recipients
from liftsift.tasks.alert.triggers import contradicts, make_recovery_alert
from liftsift.tasks.publish.store.run_folders import folder_name, new_run_name, replace_file

log = logging.getLogger(__name__)

LOCK_TIMEOUT_SECONDS = 900
RUN_LOCK_FILE, SENDER_LOCK_FILE, DRAFT_FILE = ".alerts.lock", ".sender.lock", ".alerts.draft"
FAILURE_ALERT_KEY = json.dumps(["failed"])


class DeliveryLog:
    """Updates and saves an experiment's `AlertState`.

    An alert's key identifies its finding. `state.told` lists the keys that were queued for each destination, which
    prevents repeats, and `state.pending` holds the alerts that have not arrived yet. With no `folder`, nothing is
    saved. `saved_state` is what the folder holds already, so that an unchanged state is not written again.
    """

    def __init__(self, state: AlertState, folder: Path | None = None, saved_state: AlertState | None = None) -> None:
        self.state, self._saved_state, self._folder = state, saved_state, folder
        self.sender_lock = folder / SENDER_LOCK_FILE if folder else None
        """The lock for a process that sends messages, which may outlive the run that started it."""

    def queue_new_runs(self, experiment_folder: Path, *, only_latest: bool = False) -> None:
        """Queue the alerts of the published runs that this log has not seen yet.

        A backfill, whose data ends before that of a run already seen, is skipped because its findings are out of date.
        """
        all_runs, seen_runs = run_names(experiment_folder), set(self.state.runs)
        outboxes: dict[str, Outbox] = {}
        for run in reversed(all_runs):
            if run not in seen_runs and (outbox := _load_outbox(experiment_folder / run)):
                outboxes[run] = outbox
        new_runs = list(outboxes)
        if only_latest:
            new_runs = sorted(new_runs, key=lambda run: outboxes[run].through)[-1:]
        for run in new_runs:
            outbox = outboxes[run]
            if self.state.through is None or outbox.through >= self.state.through:
                self._update_state(through=outbox.through)
                self.queue_recoveries({alert.key for alert in outbox.alerts}, run, outbox.context)
                self.queue_alerts(outbox.alerts, outbox.destinations, run)
        self._update_state(runs=all_runs)

    def update_recipients(self, recipients: Recipients) -> None:
        """Store the current addresses. If a valid spec has replaced an address, move its alerts to the new ones."""
        self._update_state(
            spec=recipients.spec_file or self.state.spec,
            addresses=recipients.addresses,
            report_url=recipients.report_url,
        )
        if not (recipients.spec_is_valid and recipients.addresses):
            return
        current_destinations = {*recipients.addresses, *recipients.operator_urls, PREFECT_EVENTS}
        spec_destinations = {destination: address.kinds for destination, address in recipients.addresses.items()}
        stranded = [delivery for delivery in self.state.pending if delivery.destination not in current_destinations]
        for delivery in stranded:
            self._remove_pending(delivery)
            self.queue_where_unsent(delivery.alert, delivery.run, spec_destinations)

    def record_failure(self, failure: Failure, alert: Alert, destinations: dict[str, list[Kind]]) -> None:
        """Record a failure and queue its alert. A repeat of the same failure keeps the time of the first."""
        if self.state.failure and self.state.failure.message == failure.message:
            self.queue_where_unsent(alert, None, destinations)
        else:
            self._update_state(failure=failure)
            self.queue_alerts([alert], destinations, None)

    def queue_recoveries(
        self, ongoing_keys: set[str], run: str | None, context: str, kinds: list[Kind] = PROBLEM_KINDS
    ) -> None:
        """Queue a recovery alert for each problem that has ended, to the destinations that were alerted to it.

        The problem's key is then forgotten, so it is alerted again if it returns. Alerts about metrics are not
        forgotten here, so a metric that hovers around significance is alerted only once.
        """
        # A key is a JSON list that starts with the alert's kind.
        key_prefixes = tuple(json.dumps([kind]).removesuffix("]") for kind in kinds)
        is_service = self.state.experiment == SERVICE
        remaining_keys = {}
        for destination, keys in self.state.told.items():
            ended_keys = [key for key in keys if key.startswith(key_prefixes) and key not in ongoing_keys]
            remaining_keys[destination] = [key for key in keys if key not in ended_keys]
            for key in ended_keys:
                alert = make_recovery_alert(key, context, is_service=is_service, has_run=bool(run))
                self._add_pending(Delivery(destination=destination, alert=alert, run=run))
        self._update_state(told=remaining_keys, failure=None)

    def forget_failure(self) -> None:
        """Clear the recorded failure without queueing a recovery alert."""
        remaining_keys = {
            destination: [key for key in keys if key != FAILURE_ALERT_KEY]
            for destination, keys in self.state.told.items()
        }
        self._update_state(failure=None, told=remaining_keys)

    def queue_alerts(self, alerts: list[Alert], destinations: dict[str, list[Kind]], run: str | None) -> None:
        """Queue each alert for the destinations that take its kind and have not had it before.

        An alert that is still pending is updated with the newer text and run. A significant metric is queued once more
        when its variant first gets the verdict `ship`. A finding that another has contradicted is news if it returns.
        """
        for destination, kinds in destinations.items():
            for alert in alerts:
                if alert.kind not in kinds:
                    continue
                queued_keys = [key for key in self.state.told.get(destination, []) if not contradicts(alert.key, key)]
                keys = _find_keys(alert)
                self._update_state(told=self.state.told | {destination: [*dict.fromkeys([*queued_keys, *keys])]})
                is_first_ship = _stage_key(alert, "undecided") in queued_keys and not set(keys) <= set(queued_keys)
                if alert.key not in queued_keys or is_first_ship:
                    self._add_pending(Delivery(destination=destination, alert=alert, run=run))
                elif pending := self._find_pending(destination, alert):
                    self._replace_pending(pending, pending.model_copy(update={"alert": alert, "run": run}))

    def queue_where_unsent(self, alert: Alert, run: str | None, destinations: dict[str, list[Kind]]) -> None:
        """Queue an alert only for the destinations that have never had it, leaving pending copies as they are.

        A recovery alert is not passed on, because it is only for those who were alerted to the problem.
        """
        if alert.over:
            return
        new_destinations = {
            destination: kinds
            for destination, kinds in destinations.items()
            if alert.key not in self.state.told.get(destination, ())
        }
        self.queue_alerts([alert], new_destinations, run)

    def list_pending(self, destination: str) -> list[Delivery]:
        return [delivery for delivery in self.state.pending if delivery.destination == destination]

    def record_delivery(self, deliveries: list[Delivery], target: str, all_targets: list[str]) -> None:
        """Record that one of an address's targets, such as a chat channel, has received these alerts, and save."""
        for delivery in deliveries:
            if pending := self._find_pending(delivery.destination, delivery.alert):
                self._replace_pending(pending, pending.model_copy(update={"reached": [*pending.reached, target]}))
        self.remove_delivered(deliveries[0].destination, all_targets)

    @contextmanager
    def draft_delivery(
        self, deliveries: list[Delivery], target: str, all_targets: list[str]
    ) -> Iterator[tuple[Path, Path] | None]:
        """Write the state that `record_delivery` would save. Yield that draft and the file that it is for, or None."""
        files = None
        if self._folder:
            (delivered := DeliveryLog(self.state)).record_delivery(deliveries, target, all_targets)
            with suppress(TransientError):
                replace_file(self._folder / DRAFT_FILE, _serialise(delivered.state))
                files = self._folder / DRAFT_FILE, self._folder / STATE_FILE
        yield files
        if files:
            files[0].unlink(missing_ok=True)

    def remove_delivered(self, destination: str, all_targets: list[str]) -> None:
        """Remove from the queue the alerts that every target of a destination has received, and save."""
        for delivery in self.list_pending(destination):
            if set(all_targets) <= set(delivery.reached):
                self._remove_pending(delivery)
        self.save()

    def record_failed_attempt(self, destination: str, cause: str) -> None:
        """Count one more consecutive failure to reach a destination, and save."""
        previous = self.state.refusals.get(destination)
        attempts = previous.attempts + 1 if previous else 1
        failed_attempt = DeliveryFailure(attempts=attempts, at=datetime.now(UTC), cause=cause)
        self._update_state(refusals=self.state.refusals | {destination: failed_attempt})
        self.save()

    def save(self) -> None:
        """Write the state and its backup copy if it has changed, dropping the failures of emptied queues.

        If the disk is full, only a warning is logged: alerts still go out, at the risk of going out again.
        """
        pending_destinations = {delivery.destination for delivery in self.state.pending}
        current_failures = {
            destination: failed_attempt
            for destination, failed_attempt in self.state.refusals.items()
            if destination in pending_destinations
        }
        self._update_state(refusals=current_failures)
        try:
            if self._folder and self.state != self._saved_state:
                for file_name in (BACKUP_FILE, STATE_FILE):
                    replace_file(self._folder / file_name, _serialise(self.state))
                self._saved_state = self.state
        except TransientError as error:
            log.warning("The record of sent alerts cannot be saved, so some alerts may be sent twice. %s", error)

    def _find_pending(self, destination: str, alert: Alert) -> Delivery | None:
        """Return the destination's pending delivery of an alert with the same key, if there is one."""
        return next((delivery for delivery in self.list_pending(destination) if delivery.alert.key == alert.key), None)

    def _add_pending(self, delivery: Delivery) -> None:
        """Add a delivery to the end of the queue, removing any earlier one of the same alert.

        This keeps the queue short if a problem comes and goes several times while an address is down.
        """
        if earlier := self._find_pending(delivery.destination, delivery.alert):
            self._remove_pending(earlier)
        self._update_state(pending=[*self.state.pending, delivery])

    def _replace_pending(self, old: Delivery, new: Delivery) -> None:
        self._update_state(pending=[new if delivery is old else delivery for delivery in self.state.pending])

    def _remove_pending(self, delivery: Delivery) -> None:
        self._update_state(pending=[other for other in self.state.pending if other is not delivery])

    def _update_state(self, **fields: object) -> None:
        self.state = self.state.model_copy(update=fields)


def get_delivery_log_folder(out: Path, experiment: str) -> Path:
    """Return the folder of an experiment's delivery log. Alerts about the service itself have their own folder."""
    return out / (SERVICE_FOLDER if experiment == SERVICE else folder_name(experiment))


@contextmanager
def open_delivery_log(out: Path, recipients: Recipients) -> Iterator[DeliveryLog]:
    """Lock and load an experiment's delivery log, and bring it up to date with new runs and the current addresses.

    The lock keeps two runs at once from both sending an alert. This also waits for a killed run's last message.
    """
    folder = get_delivery_log_folder(out, recipients.experiment)
    is_writable = True
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / RUN_LOCK_FILE, timeout=LOCK_TIMEOUT_SECONDS))
            with FileLock(folder / SENDER_LOCK_FILE, timeout=LOCK_TIMEOUT_SECONDS):
                pass
        except TimeoutError as error:
            raise TransientError(f"{folder}: another run of this experiment is still sending its alerts.") from error
        except OSError as error:
            log.warning(
                "%s: the record of sent alerts cannot be saved here (%s), so some alerts may be sent twice.",
                folder,
                error.strerror,
            )
            is_writable = False
        saved_state = _load_state(folder / STATE_FILE)
        state = saved_state or _load_state(folder / BACKUP_FILE)
        delivery_log = DeliveryLog(
            state or AlertState(experiment=recipients.experiment), folder if is_writable else None, saved_state
        )
        # If both copies were damaged, we cannot know what was sent. Only the latest findings are worth a repeat.
        is_history_lost = not state and any(folder.glob("*alerts.damaged-*"))
        delivery_log.queue_new_runs(folder, only_latest=is_history_lost)
        delivery_log.update_recipients(recipients)
        yield delivery_log


def _serialise(state: AlertState) -> bytes:
    return json.dumps(state.model_dump(mode="json"), indent=2).encode()


def _load_state(file: Path) -> AlertState | None:
    """Read a stored alert state, or return None if it is missing or damaged. A damaged file is renamed and kept."""
    try:
        return read_state(file) if file.exists() else None
    except InputError as error:
        if isinstance(error, LaterFormatError) or isinstance(error.__cause__, OSError):
            raise
        renamed = file.rename(file.with_suffix(f".damaged-{new_run_name()}"))
        log.warning("%s The damaged file is kept as %s, and a new one will be written.", error, renamed.name)
        return None


def _load_outbox(run_folder: Path) -> Outbox | None:
    """Read the alerts that were published with a run, or return None if it has none or they cannot be read."""
    file = run_folder / OUTBOX_FILE
    try:
        return read_outbox(file) if file.exists() else None
    except LaterFormatError:
        raise
    except InputError as error:
        log.warning("%s", error)
        return None


def _find_keys(alert: Alert) -> list[str]:
    """Return the keys to record for an alert: its own and, for a significant metric, whether it came with `ship`."""
    if alert.kind != "significant":
        return [alert.key]
    return [alert.key, _stage_key(alert, "ship" if alert.facts.get("verdict") == "ship" else "undecided")]


def _stage_key(alert: Alert, stage: str) -> str:
    return json.dumps([stage, alert.key])
