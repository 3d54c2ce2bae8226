"""What is stored about alerts: each run's findings, and each experiment's record of what was sent."""

import datetime as dt
from contextlib import suppress
from pathlib import Path

from pydantic import Field

from liftsift.errors import InputError
from liftsift.results.versioned_files import Record, read_stored
from liftsift.spec.alerts import Kind

FORMAT_VERSION = 1
OUTBOX_FILE, STATE_FILE, SPARE_FILE = "outbox.json", "alerts.json", ".alerts.spare"
SERVICE, SERVICE_FOLDER = "", ".service"
"""What stands for an experiment's name and folder, in alerts about `serve` or a sweep itself."""


class Alert(Record):
    """`key` is the same for as long as the finding is. `facts` are for programs, and `text` for people.

    `context` is what all of a run's alerts have in common. One that is `over` says that a trouble has ended.
    """

    key: str
    kind: Kind
    text: str
    facts: dict[str, str | int | float | None] = Field(default_factory=dict)
    context: str = ""
    over: bool = False

    @property
    def title(self) -> str:
        return "recovered" if self.over else self.kind


class Outbox(Record):
    """Published with its run, so that a run that is killed next loses nothing. Its data runs `through` a time.

    `destinations` maps a digest of each address to the kinds that it takes.
    """

    format_version: int = FORMAT_VERSION
    through: dt.datetime
    destinations: dict[str, list[Kind]]
    alerts: list[Alert]
    context: str = ""


class Delivery(Record):
    """`reached` has digests of those of the address's targets that have it already."""

    destination: str
    alert: Alert
    run: str | None
    reached: list[str] = Field(default_factory=list)


class Failure(Record):
    at: dt.datetime
    message: str
    of_spec: bool = False


class Address(Record):
    """Only an address that is a `reference` and nothing else is known to hold no secret."""

    kinds: list[Kind]
    reference: str | None = None


class Refusal(Record):
    """The latest of some `attempts` in a row that failed."""

    attempts: int
    at: dt.datetime
    cause: str


class AlertState(Record):
    """`told` has the keys that each destination was sent, or that are `pending` for it. `runs` are those taken in.

    `spec`, `addresses` and `report_url` are as last known, for when the spec is broken or gone.
    """

    format_version: int = FORMAT_VERSION
    experiment: str
    through: dt.datetime | None = None
    runs: list[str] = Field(default_factory=list)
    told: dict[str, list[str]] = Field(default_factory=dict)
    pending: list[Delivery] = Field(default_factory=list)
    failure: Failure | None = None
    spec: str | None = None
    addresses: dict[str, Address] = Field(default_factory=dict)
    report_url: str | None = None
    refusals: dict[str, Refusal] = Field(default_factory=dict)


def read_outbox(file: Path) -> Outbox:
    return read_stored(Outbox, file, "a run's alerts", FORMAT_VERSION)


def read_state(file: Path) -> AlertState:
    return read_stored(AlertState, file, "a record of alerts", FORMAT_VERSION)


def read_states(out: Path) -> dict[str, AlertState]:
    """By experiment. A record that is damaged is known by its spare, and else passed over."""
    states = {}
    for folder in sorted(out.iterdir()) if out.is_dir() else ():
        for name in (STATE_FILE, SPARE_FILE):
            with suppress(InputError):
                state = read_state(folder / name)
                states[state.experiment] = state
                break
    return states
