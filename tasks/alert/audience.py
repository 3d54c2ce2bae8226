"""Who is to be told about an experiment, and by what means."""

import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import get_args

from pydantic import ValidationError

from liftsift.errors import InputError
from liftsift.results.alert_files import Alert
from liftsift.spec import Spec
from liftsift.spec.alerts import Alerts, Kind
from liftsift.spec.document import read_document
from liftsift.spec.values import as_text

EVENTS = "prefect"


@dataclass(frozen=True)
class Channels:
    """What only the caller can do: read a `secret` block, and `emit` an experiment's alert and report as an event.

    A run is `unattended` if a deployment started it.
    """

    secret: Callable[[str], str]
    emit: Callable[[str, Alert, str | None], bool] | None = None
    unattended: bool = False


@dataclass(frozen=True, repr=False)
class Audience:
    experiment: str
    alerts: Alerts
    channels: Channels

    @cached_property
    def urls(self) -> dict[str, str]:
        """Each address as written, by a digest that is slow to compute, since one may hold a weak password."""
        salt = self.experiment.encode(errors="replace")
        return {hashlib.pbkdf2_hmac("sha256", url.encode(), salt, 100_000).hex()[:16]: url for url in self.alerts.urls}

    @property
    def destinations(self) -> dict[str, list[Kind]]:
        events = {EVENTS: list(get_args(Kind))} if self.channels.emit else {}
        return dict.fromkeys(self.urls, self.alerts.kinds) | events


def audience_of(source: object, channels: Channels | None) -> Audience:
    """From a spec, even one that is wrong elsewhere. With no `channels`, alerts are held and nobody is told."""
    if channels is None:
        return Audience("", Alerts(), Channels(str))
    if isinstance(source, Spec):
        return Audience(source.name, source.alerts or Alerts(), channels)
    content, name = source if isinstance(source, Mapping) else {}, Spec.model_fields["name"].default
    if isinstance(source, str | os.PathLike):
        name = Path(source).stem
        try:
            content = read_document(Path(source).expanduser()).content
        except InputError:
            content = {}
    try:
        alerts = Alerts.model_validate(content.get("alerts") or {})
    except ValidationError:
        alerts = Alerts()
    return Audience(str(as_text(content.get("name")) or name), alerts, channels)
