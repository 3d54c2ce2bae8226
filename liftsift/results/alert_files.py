"""What is stored about alerts: each run's findings, and each experiment's record of what was sent."""

import datetime as dt
from pathlib import Path

from pydantic import Field

from liftsift.results.records import Record, read_stored
from liftsift.spec.alerts import Kind

FORMAT_VERSION = 1
OUTBOX_FILE, STATE_FILE = "outbox.json", "alerts.json"


class Alert(Record):
    """`key` is the same for as long as the finding is. `facts` are for programs, and `text` for people."""

    key: str
    kind: Kind
    text: str
    facts: dict[str, str | float | None] = Field(default_factory=dict)


class Outbox(Record):
    """Published with its run, so that a run that is killed next loses nothing. Its data runs `through` a time.

    `destinations` maps a digest of each address to the kinds that it takes.
    """

    format_version: int = FORMAT_VERSION
    through: dt.datetime
    destinations: dict[str, list[Kind]]
    alerts: list[Alert]


class Delivery(Record):
    destination: str
    alert: Alert
    run: str | None


class Failure(Record):
    at: dt.datetime
    message: str


class AlertState(Record):
    """`told` has the keys that each destination was sent, or that are `pending` for it. `runs` are those taken in."""

    format_version: int = FORMAT_VERSION
    experiment: str
    through: dt.datetime | None = None
    runs: list[str] = Field(default_factory=list)
    told: dict[str, list[str]] = Field(default_factory=dict)
    pending: list[Delivery] = Field(default_factory=list)
    failure: Failure | None = None


def read_outbox(file: Path) -> Outbox:
    return read_stored(Outbox, file, "a run's alerts", FORMAT_VERSION)


def read_state(file: Path) -> AlertState:
    return read_stored(AlertState, file, "a record of alerts", FORMAT_VERSION)
