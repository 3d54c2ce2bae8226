"""Works out who gets an experiment's alerts, and through which channels."""

import hashlib
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from liftsift.errors import InputError
from liftsift.results.alert_state import SERVICE, Address, Alert, AlertState, read_states
from liftsift.spec import Spec, load_spec
from liftsift.spec.alerts import REFERENCE, Alerts, Kind
from liftsift.spec.includes import merge_layers, read_layers
from liftsift.spec.parsing.field_types import as_text
from liftsift.spec.parsing.yaml_document import Document, read_keys_leniently

# The destination that stands for Prefect's event stream. Every other destination is the hash of an address.
PREFECT_EVENTS = "prefect"
# The kinds of alert that report a problem, and are followed by a recovery alert when it ends.
PROBLEM_KINDS: list[Kind] = ["invalid", "stale", "failed"]
# These settings are environment variables so that they reach the processes that `serve` or a worker starts.
OPERATOR_VARIABLE, REPORT_URL_VARIABLE = "LIFTSIFT_OPERATOR", "LIFTSIFT_REPORT_URL"


@dataclass(frozen=True, repr=False)
class Channels:
    """The means of alerting that come from the caller and the environment, rather than from a spec."""

    read_secret: Callable[[str], str]
    """Returns the value of the Prefect Secret block with a given name."""
    emit_event: Callable[[str, Alert, str | None], None] | None = None
    """Emits a Prefect event, given the experiment's name, an alert and the report's location."""
    unattended: bool = False
    """Whether nobody is watching the run, as when a deployment started it. Failures are then always recorded."""
    operator: list[str] = field(default_factory=lambda: os.environ.get(OPERATOR_VARIABLE, "").split())
    """The addresses of whoever runs liftsift. They get the alerts about problems that nobody else would get."""
    report_url: str | None = field(default_factory=lambda: os.environ.get(REPORT_URL_VARIABLE))
    """Where the output folder is served, for links. A spec's own `alerts.report_url` takes precedence."""


@dataclass(frozen=True, repr=False)
class Recipients:
    """Where one experiment's alerts go. An address may contain a secret, so it is identified by its hash."""

    experiment: str
    channels: Channels
    spec_file: str | None = None
    spec_is_valid: bool = False
    """If False, `addresses` are only the last known ones, and some may be missing from `urls`."""
    addresses: dict[str, Address] = field(default_factory=dict)
    """What can safely be stored about each address, by its hash."""
    urls: dict[str, str] = field(default_factory=dict)
    """Each address as the spec writes it, by its hash."""
    report_url: str | None = None

    @classmethod
    def from_state(cls, state: AlertState, channels: Channels) -> "Recipients":
        """Return the last known recipients from a stored state. Only `${NAME}` references have their URL stored."""
        urls = {key: address.reference for key, address in state.addresses.items() if address.reference}
        return cls(
            state.experiment, channels, state.spec, addresses=state.addresses, urls=urls, report_url=state.report_url
        )

    @property
    def operator_urls(self) -> dict[str, str]:
        """The operator's addresses, by their hashes."""
        return {hash_address(url, self.experiment): url for url in self.channels.operator}

    @property
    def destinations(self) -> dict[str, list[Kind]]:
        """The kinds of alert that each destination takes. If the spec has no address, problems go to the operator."""
        if self.addresses:
            destinations = {key: address.kinds for key, address in self.addresses.items()}
        else:
            destinations = dict.fromkeys(self.operator_urls, PROBLEM_KINDS)
        if self.channels.emit_event and self.experiment != SERVICE:
            destinations[PREFECT_EVENTS] = list(get_args(Kind))
        return destinations

    def with_addresses(self, alerts: Alerts) -> "Recipients":
        """Return a copy that also has the addresses, and any report URL, from a spec's `alerts` section."""
        urls = {hash_address(url, self.experiment): url for url in alerts.urls}
        addresses = {
            key: Address(kinds=alerts.kinds, reference=url if REFERENCE.fullmatch(url) else None)
            for key, url in urls.items()
        }
        return replace(
            self,
            addresses=self.addresses | addresses,
            urls=self.urls | urls,
            report_url=alerts.report_url or self.report_url,
        )


@lru_cache(maxsize=4096)
def hash_address(address: str, experiment: str) -> str:
    """Return a salted hash that identifies an address in stored files.

    The hash is slow on purpose, because an address may contain a weak password.
    """
    salt = experiment.encode(errors="replace")
    return hashlib.pbkdf2_hmac("sha256", address.encode(errors="replace"), salt, 100_000).hex()[:16]


def find_recipients(spec_source: Any, out: Path, channels: Channels | None) -> Recipients:
    """Return the recipients of a spec, given as a `Spec`, a path or a mapping, even if it is broken or deleted.

    With no `channels`, alerts are switched off and there are no recipients.
    """
    if channels is None:
        no_channels = Channels(str, operator=[])
        return Recipients(SERVICE, no_channels)
    # An error in the spec is not raised here, since it is what the recipients are about to be alerted to.
    with suppress(Exception):
        spec = spec_source if isinstance(spec_source, Spec) else load_spec(spec_source)
        recipients = Recipients(spec.name, channels, str(spec.file) if spec.file else None, spec_is_valid=True)
        return recipients.with_addresses(spec.alerts or Alerts())
    return _recover_recipients(spec_source, out, channels)


def _recover_recipients(spec_source: Any, out: Path, channels: Channels) -> Recipients:
    """Return the recipients of a spec that does not load, from the stored alert state and what can be read of it."""
    file = Path(spec_source).expanduser().absolute() if isinstance(spec_source, str | os.PathLike) else None
    content: Mapping[str, Any] = {}
    if file:
        content = read_keys_leniently(file, ("name", "alerts", "include"))
        with suppress(InputError):
            content = merge_layers(read_layers(Document(str(file), dict(content)), file.parent))
    elif isinstance(spec_source, Mapping):
        content = spec_source

    states = read_states(out)
    # If the experiment was renamed, several states point to this file. The one with the latest run is current.
    states_of_file = [state for state in states.values() if file and state.spec == str(file)]
    latest_state = max(states_of_file, key=lambda state: state.runs[:1], default=None)
    if latest_state:
        default_name = latest_state.experiment
    elif file:
        default_name = file.stem
    else:
        default_name = Spec.model_fields["name"].default
    name = str(as_text(content.get("name")) or default_name)

    state = states.get(name) or latest_state
    recipients = Recipients.from_state(state, channels) if state else Recipients(name, channels)
    recipients = replace(recipients, spec_file=str(file) if file else None)
    with suppress(ValidationError, InputError):
        recipients = recipients.with_addresses(Alerts.model_validate(content.get("alerts") or {}))
    return recipients
