"""How each experiment in an output folder stands, and whether someone should look at it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Literal

from liftsift.errors import InputError
from liftsift.formatting import join_names, pluralize
from liftsift.results.alert_state import AlertState
from liftsift.results.run_history import Run, RunHighlights
from liftsift.spec.parsing.cron import next_run
from liftsift.spec.parsing.time_zones import find_time_zone
from liftsift.spec.parsing.yaml_document import read_document
from liftsift.tasks.publish.report.html_pages import moment_text

State = Literal["running", "finished", "removed", "silent", "unread"]
Concern = tuple[Literal["bad", "open"], str]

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
    gist: RunHighlights | None = None

    @property
    def last(self) -> Run:
        """The one that was published last, which may be a backfill."""
        return max(self.runs, key=lambda run: run.name)

    @property
    def spec(self) -> str | None:
        return (self.alerts and self.alerts.spec) or (self.last.spec if self.runs else None)

    @cached_property
    def state(self) -> State:
        if not self.runs:
            return "unread"
        if self.runs[0].look == "final":
            return "finished"
        if self._is_gone:
            return "removed"
        return "silent" if self.now > self._overdue() else "running"

    @property
    def concerns(self) -> list[Concern]:
        """Why someone should look, the worst first. Once its spec is gone, only an unsent alert is still news."""
        found = [] if self.runs and self._is_gone else list(self._troubles())
        if (alerts := self.alerts) and alerts.pending:
            causes = "".join(f" At the last attempt {each.cause}." for each in alerts.refusals.values())
            found.append(("open", f"Not delivered yet: {pluralize(len(alerts.pending), 'alert')}.{causes}"))
        return found

    @property
    def _is_gone(self) -> bool:
        return bool(self.spec and not os.path.exists(self.spec))  # noqa: PTH110 (Path.exists can raise)

    def _troubles(self) -> Iterator[Concern]:
        decisions, doubts = self.runs[0].decisions if self.runs else [], self.gist.doubts if self.gist else []
        if self.alerts and (failure := self.alerts.failure):
            what = "The run" if self.runs else "Its spec has no readout. The attempt"
            yield "bad", f"{what} at {moment_text(failure.at)} failed: {failure.message}"
        if self.runs and not self.runs[0].valid:
            yield "bad", decisions[0].why
        if self.state == "running" and (
            harmful := [each.variant for each in decisions if each.verdict == "do_not_ship"]
        ):
            yield "bad", f"It is doing harm in {join_names(harmful)}, and is still running."
        if self.state == "silent":
            yield "open", f"A run is overdue. The last was at {moment_text(self.last.published)}."
        if "freshness" in doubts:
            yield "open", "Its data is stale."
        if doubts and any(each.withheld for each in decisions):
            yield "open", "Its verdict is withheld, and there are doubts about its data."

    def _overdue(self) -> datetime:
        with suppress(InputError, ValueError, LookupError):
            keys = read_document(Path(self.spec)).content if self.spec else {}
            since = self.last.published.astimezone(find_time_zone(str(keys.get("timezone") or "UTC")))
            if keys.get("schedule") and (due := next_run(str(keys["schedule"]), since)):
                return due + LATE
        return self.last.published + QUIET
