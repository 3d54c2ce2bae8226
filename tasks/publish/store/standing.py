"""How each experiment in an output folder stands, and whether someone should look at it."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Literal

from liftsift.errors import InputError
from liftsift.results.alert_files import AlertState
from liftsift.results.history import Run
from liftsift.spec.document import read_document
from liftsift.spec.schedules import next_run
from liftsift.spec.zones import zone_named

State = Literal["running", "finished", "removed", "silent", "unread"]

# How late a scheduled run may be, and how long an experiment with no schedule may go without one.
LATE, QUIET = timedelta(hours=3), timedelta(days=2)


@dataclass(frozen=True)
class Standing:
    """`runs` are the latest of `count`. With none, the spec has never been read out."""

    name: str
    folder: str
    runs: list[Run]
    count: int
    alerts: AlertState | None
    now: datetime

    @property
    def last(self) -> Run:
        """The one that was published last, which may be a backfill."""
        return max(self.runs, key=lambda run: run.name)

    @property
    def spec(self) -> str | None:
        return (self.alerts and self.alerts.spec) or (self.last.spec if self.runs else None)

    @property
    def state(self) -> State:
        if not self.runs:
            return "unread"
        if self.runs[0].look == "final":
            return "finished"
        if self.spec and not Path(self.spec).exists():
            return "removed"
        return "silent" if self.now > self._overdue() else "running"

    def _overdue(self) -> datetime:
        with suppress(InputError, ValueError, LookupError):
            keys = read_document(Path(self.spec)).content if self.spec else {}
            since = self.last.published.astimezone(zone_named(str(keys.get("timezone") or "UTC")))
            if keys.get("schedule") and (due := next_run(str(keys["schedule"]), since)):
                return due + LATE
        return self.last.published + QUIET
