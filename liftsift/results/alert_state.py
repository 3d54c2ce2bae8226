"""What is stored about alerts: each run's outbox, and each experiment's record of what has been sent."""

import datetime as dt
from contextlib import suppress
from pathlib import Path

from pydantic import Field

from liftsift.errors import InputError
from liftsift.results.versioned_files import Record, read_stored
from liftsift.spec.alerts import Kind

FORMAT_VERSION = 1
OUTBOX_FILE = "outbox.json"
STATE_FILE = "alerts.json"
# A backup copy of the state file.
BACKUP_FILE = ".alerts.spare"
# Alerts about `serve` or a sweep itself belong to no experiment, and are stored under this name and folder.
SERVICE = ""
SERVICE_FOLDER = ".service"


class Alert(Record):
    """One thing to tell people about, as `text` for people and as `facts` for programs."""

    key: str
    """Stays the same for as long as the finding does, so that it is not sent twice."""
    kind: Kind
    text: str
    facts: dict[str, str | int | float | None] = Field(default_factory=dict)
    context: str = ""
    """The text that all of a run's alerts have in common."""
    over: bool = False
    """True for a recovery alert, which says that an earlier problem has ended."""

    @property
    def title(self) -> str:
        return "recovered" if self.over else self.kind


class Outbox(Record):
    """A run's alerts. They are published with the run, so none is lost if the process is killed before sending them."""

    format_version: int = FORMAT_VERSION
    through: dt.datetime
    """The time up to which the run's data goes."""
    destinations: dict[str, list[Kind]]
    """The kinds of alert that each address takes, by a hash of the address."""
    alerts: list[Alert]
    context: str = ""


class Delivery(Record):
    """An alert that is waiting to be sent to one destination, which is identified by a hash of its address."""

    destination: str
    alert: Alert
    run: str | None
    reached: list[str] = Field(default_factory=list)
    """Hashes of the targets that already have the alert, since one address can stand for several."""


class Failure(Record):
    """A run that failed with an error."""

    at: dt.datetime
    message: str
    of_spec: bool = False
    """Whether the error was in the spec itself."""


class Address(Record):
    """What is remembered about a destination: the kinds of alert that it takes, and how to find its address."""

    kinds: list[Kind]
    reference: str | None = None
    """The address, if it is only a reference such as `${HOOK}`. Any other may hold a secret, and is not stored."""


class DeliveryFailure(Record):
    """The latest failure to deliver to a destination, and how many `attempts` in a row have failed."""

    attempts: int
    at: dt.datetime
    cause: str


class AlertState(Record):
    """One experiment's record of the alerts that were sent and those still to send, stored in alerts.json.

    `spec`, `addresses` and `report_url` are the last known values, for use when the spec is broken or gone.
    """

    format_version: int = FORMAT_VERSION
    experiment: str
    through: dt.datetime | None = None
    """The time up to which the data of the latest processed run goes."""
    runs: list[str] = Field(default_factory=list)
    """The runs whose outboxes have been processed."""
    told: dict[str, list[str]] = Field(default_factory=dict)
    """For each destination, the keys of the alerts that it was sent or that are pending for it."""
    pending: list[Delivery] = Field(default_factory=list)
    failure: Failure | None = None
    spec: str | None = None
    addresses: dict[str, Address] = Field(default_factory=dict)
    report_url: str | None = None
    refusals: dict[str, DeliveryFailure] = Field(default_factory=dict)
    """For each destination that is failing, its latest failure."""


def read_outbox(file: Path) -> Outbox:
    return read_stored(Outbox, file, "a run's outbox of alerts", FORMAT_VERSION)


def read_state(file: Path) -> AlertState:
    return read_stored(AlertState, file, "a record of alerts", FORMAT_VERSION)


def read_states(out: Path) -> dict[str, AlertState]:
    """Return the alert state of each experiment in an output folder, by the experiment's name.

    Where a file is damaged, its backup is read instead. The experiment is skipped if that cannot be read either.
    """
    states = {}
    for folder in sorted(out.iterdir()) if out.is_dir() else ():
        for name in (STATE_FILE, BACKUP_FILE):
            with suppress(InputError):
                state = read_state(folder / name)
                states[state.experiment] = state
                break
    return states
