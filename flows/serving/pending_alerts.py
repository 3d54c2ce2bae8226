"""Sends the alerts that no readout will send: those still undelivered, and those about specs that do not load."""

import time
from dataclasses import dataclass, field, replace
from pathlib import Path

from liftsift.flows.serving.spec_folder import SpecFolder
from liftsift.results.alert_state import AlertState, read_states
from liftsift.spec import Spec
from liftsift.spec.alerts import Alerts
from liftsift.tasks.alert import Channels, Recipients, find_recipients, report_failure, report_recovery, send_alerts
from liftsift.tasks.alert.delivery_log import get_delivery_log_folder
from liftsift.tasks.publish import update_index


@dataclass
class PendingAlertSender:
    """Retries undelivered alerts, and alerts when a spec stops loading or loads again."""

    out: Path
    channels: Channels
    grace_seconds: float = 0
    """How long a spec must stay broken before it is reported, so that an edit in progress causes no alert.

    If this is above zero, the sender also backs off from addresses that keep failing.
    """
    _last_valid_specs: dict[Path, Spec] = field(default_factory=dict, repr=False)
    """Kept in memory, because their addresses may contain secrets that cannot be stored."""
    _broken_since: dict[Path, float] = field(default_factory=dict)

    def send_all(self, specs: SpecFolder) -> None:
        """Make one pass over the specs and the stored alert states, send what is due, and update the index page."""
        now, back_off = time.monotonic(), bool(self.grace_seconds)
        unmatched_states = read_states(self.out)
        self._last_valid_specs |= specs.valid
        self._broken_since = {path: self._broken_since.get(path, now) for path in specs.errors}
        for spec in specs.valid.values():
            recipients, state = find_recipients(spec, self.out, self.channels), unmatched_states.pop(spec.name, None)
            if state and state.failure and state.failure.of_spec:
                report_recovery(recipients, self.out)
            elif get_delivery_log_folder(self.out, spec.name).is_dir():
                send_alerts(recipients, self.out, back_off=back_off)
        for path, message in specs.errors.items():
            recipients = self._find_broken_spec_recipients(path, specs)
            unmatched_states.pop(recipients.experiment, None)
            if now - self._broken_since[path] >= self.grace_seconds:
                report_failure(recipients, self.out, message, back_off=back_off)
        for state in unmatched_states.values():
            self._send_for_missing_spec(state, specs)
        if self.out.is_dir():
            update_index(self.out)

    def _find_broken_spec_recipients(self, path: Path, specs: SpecFolder) -> Recipients:
        """Return who should be told that a spec file has an error.

        If a valid spec has the same experiment name, the broken file is reported under its file name instead, so that
        the working experiment is not marked as failed.
        """
        recipients = self._add_last_known_addresses(find_recipients(path, self.out, self.channels))
        if not any(spec.name == recipients.experiment for spec in specs.valid.values()):
            return replace(recipients, spec_is_valid=False)
        under_file_name = Recipients(path.name, self.channels, str(path), report_url=recipients.report_url)
        return under_file_name.with_addresses(Alerts(urls=list(recipients.urls.values())))

    def _send_for_missing_spec(self, state: AlertState, specs: SpecFolder) -> None:
        """Handle an experiment whose spec is deleted, renamed or in another folder.

        Its undelivered alerts are sent. If its spec had an error and is now valid or deleted, that failure is cleared.
        """
        spec_file = Path(state.spec) if state.spec else None
        had_spec_error = state.failure and state.failure.of_spec
        is_resolved = had_spec_error and spec_file and (spec_file in specs.valid or not spec_file.exists())
        if not (is_resolved or state.pending):
            return
        recipients = find_recipients(spec_file, self.out, self.channels) if spec_file else None
        if not recipients or recipients.experiment != state.experiment:
            recipients = Recipients.from_state(state, self.channels)
        recipients = self._add_last_known_addresses(recipients)
        if is_resolved:
            report_recovery(recipients, self.out, silently=spec_file not in specs.valid)
        else:
            send_alerts(recipients, self.out, back_off=bool(self.grace_seconds))

    def _add_last_known_addresses(self, recipients: Recipients) -> Recipients:
        """Add the alert addresses that the recipients' spec file had when this sender last saw it valid."""
        spec = self._last_valid_specs.get(Path(recipients.spec_file)) if recipients.spec_file else None
        return recipients.with_addresses(spec.alerts) if spec and spec.alerts else recipients
