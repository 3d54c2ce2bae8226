"""The alerts that no readout will send: those still owed, and those about specs that cannot run."""

import time
from dataclasses import dataclass, field, replace
from pathlib import Path

from liftsift.flows.serving.spec_folder import Specs
from liftsift.results.alert_state import AlertState, read_states
from liftsift.spec import Spec
from liftsift.spec.alerts import Alerts
from liftsift.tasks.alert import Audience, Channels, audience_of, report_failure, report_recovery, send_alerts
from liftsift.tasks.alert.delivery_log import ledger_folder
from liftsift.tasks.publish import update_index


@dataclass
class Courier:
    """One with a `patience` in seconds backs off from addresses that refuse, and lets an edit to a spec finish.

    It remembers each file's last sound spec, whose addresses may hold secrets that cannot be stored.
    """

    out: Path
    channels: Channels
    patience: float = 0
    _sound: dict[Path, Spec] = field(default_factory=dict, repr=False)
    _broken_since: dict[Path, float] = field(default_factory=dict)

    def go_round(self, specs: Specs) -> None:
        now, patiently, states = time.monotonic(), bool(self.patience), read_states(self.out)
        self._sound |= specs.sound
        self._broken_since = {path: self._broken_since.get(path, now) for path in specs.broken}
        for spec in specs.sound.values():
            audience, state = audience_of(spec, self.out, self.channels), states.pop(spec.name, None)
            if state and state.failure and state.failure.of_spec:
                report_recovery(audience, self.out)
            elif ledger_folder(self.out, spec.name).is_dir():
                send_alerts(audience, self.out, patiently=patiently)
        for path, problem in specs.broken.items():
            audience = self._of_broken(path, specs)
            states.pop(audience.experiment, None)
            if now - self._broken_since[path] >= self.patience:
                report_failure(audience, self.out, problem, patiently=patiently)
        for state in states.values():
            self._tend_unclaimed(state, specs)
        if self.out.is_dir():
            update_index(self.out)

    def _of_broken(self, path: Path, specs: Specs) -> Audience:
        """A copy of another spec goes by its file's name, so as not to speak for the experiment that it names."""
        audience = self._with_remembered(audience_of(path, self.out, self.channels))
        if not any(spec.name == audience.experiment for spec in specs.sound.values()):
            return replace(audience, is_sound=False)
        own = Audience(path.name, self.channels, str(path), report_url=audience.report_url)
        return own.including(Alerts(urls=list(audience.written.values())))

    def _tend_unclaimed(self, state: AlertState, specs: Specs) -> None:
        """The record of a spec that is gone, renamed, or kept in another folder."""
        file = Path(state.spec) if state.spec else None
        is_over = state.failure and state.failure.of_spec and file and (file in specs.sound or not file.exists())
        if not (is_over or state.pending):
            return
        audience = audience_of(file, self.out, self.channels) if file else None
        if not audience or audience.experiment != state.experiment:
            audience = Audience.remembered(state, self.channels)
        audience = self._with_remembered(audience)
        if is_over:
            report_recovery(audience, self.out, quietly=file not in specs.sound)
        else:
            send_alerts(audience, self.out, patiently=bool(self.patience))

    def _with_remembered(self, audience: Audience) -> Audience:
        spec = self._sound.get(Path(audience.file)) if audience.file else None
        return audience.including(spec.alerts) if spec and spec.alerts else audience
