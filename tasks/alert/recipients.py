"""Who is to be told about an experiment, and by what means."""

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
from liftsift.spec.parsing.field_types import as_text
from liftsift.spec.parsing.yaml_document import salvaged

EVENTS = "prefect"
TROUBLES: list[Kind] = ["invalid", "stale", "failed"]
# They are in the environment, so that they reach the processes that `serve` or a worker starts.
OPERATOR_VARIABLE, SITE_VARIABLE = "LIFTSIFT_OPERATOR", "LIFTSIFT_REPORT_URL"


@dataclass(frozen=True, repr=False)
class Channels:
    """What only the caller can do: read a `secret` block, and `emit` an experiment's alert and report as an event.

    A run is `unattended` if a deployment started it. The `operator` hears of trouble that nobody else would.
    """

    secret: Callable[[str], str]
    emit: Callable[[str, Alert, str | None], None] | None = None
    unattended: bool = False
    operator: list[str] = field(default_factory=lambda: os.environ.get(OPERATOR_VARIABLE, "").split())
    site: str | None = field(default_factory=lambda: os.environ.get(SITE_VARIABLE))


@dataclass(frozen=True, repr=False)
class Audience:
    """Unless the spec `is_sound`, these are its last known `addresses`, and only some may have `written` ones.

    Both go by the addresses' digests.
    """

    experiment: str
    channels: Channels
    file: str | None = None
    is_sound: bool = False
    addresses: dict[str, Address] = field(default_factory=dict)
    written: dict[str, str] = field(default_factory=dict)
    report_url: str | None = None

    @classmethod
    def remembered(cls, state: AlertState, channels: Channels) -> "Audience":
        written = {key: each.reference for key, each in state.addresses.items() if each.reference}
        return cls(state.experiment, channels, state.spec, False, state.addresses, written, state.report_url)

    @property
    def operator(self) -> dict[str, str]:
        return {digest(url, self.experiment): url for url in self.channels.operator}

    @property
    def destinations(self) -> dict[str, list[Kind]]:
        """The kinds that each takes."""
        own = {key: each.kinds for key, each in self.addresses.items()}
        events = {EVENTS: list(get_args(Kind))} if self.channels.emit and self.experiment != SERVICE else {}
        return (own or dict.fromkeys(self.operator, TROUBLES)) | events

    def including(self, alerts: Alerts) -> "Audience":
        written = {digest(url, self.experiment): url for url in alerts.urls}
        addresses = {
            key: Address(kinds=alerts.kinds, reference=url if REFERENCE.fullmatch(url) else None)
            for key, url in written.items()
        }
        return replace(
            self,
            addresses=self.addresses | addresses,
            written=self.written | written,
            report_url=alerts.report_url or self.report_url,
        )


@lru_cache(maxsize=4096)
def digest(secret: str, experiment: str) -> str:
    """It is slow to compute, since an address may hold a weak password."""
    salt = experiment.encode(errors="replace")
    return hashlib.pbkdf2_hmac("sha256", secret.encode(errors="replace"), salt, 100_000).hex()[:16]


def audience_of(source: Any, out: Path, channels: Channels | None) -> Audience:
    """From a spec, even a broken one or one that is gone. With no `channels`, alerts are held and nobody is told."""
    if channels is None:
        return Audience(SERVICE, Channels(str, operator=[]))
    # Whatever is wrong with the spec is what they are about to be told.
    with suppress(Exception):
        spec = source if isinstance(source, Spec) else load_spec(source)
        return Audience(spec.name, channels, str(spec.file) if spec.file else None, True).including(
            spec.alerts or Alerts()
        )
    file = Path(source).expanduser().absolute() if isinstance(source, str | os.PathLike) else None
    content = salvaged(file, ("name", "alerts")) if file else source if isinstance(source, Mapping) else {}
    states = read_states(out)
    owners = [each for each in states.values() if file and each.spec == str(file)]
    owner = max(owners, key=lambda each: each.runs[:1], default=None)
    default = owner.experiment if owner else file.stem if file else Spec.model_fields["name"].default
    state = states.get(name := str(as_text(content.get("name")) or default)) or owner
    known = Audience.remembered(state, channels) if state else Audience(name, channels)
    audience = replace(known, file=str(file) if file else None)
    with suppress(ValidationError, InputError):
        audience = audience.including(Alerts.model_validate(content.get("alerts") or {}))
    return audience
