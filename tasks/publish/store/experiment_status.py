"""Work out each experiment's state for the index page, and whether it needs attention."""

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
from liftsift.spec.parsing.duckdb_time_zones import find_time_zone
from liftsift.spec.parsing.yaml_document import read_document
from liftsift.tasks.publish.report.html_pages import format_timestamp

State = Literal["running", "finished", "removed", "overdue", "never_run"]

MAX_SCHEDULE_DELAY = timedelta(hours=3)
MAX_UNSCHEDULED_GAP = timedelta(days=2)


@dataclass(frozen=True)
class Concern:
    """A reason for someone to look at an experiment."""

    tone: Literal["bad", "caution"]
    message: str


@dataclass(frozen=True)
class ExperimentStatus:
    """One experiment or portfolio on the index page."""

    name: str
    folder: str
    runs: list[Run]
    """The latest of its `run_count` runs by as-of time, newest first. Empty if the spec has never been read out."""
    run_count: int
    alerts: AlertState | None
    now: datetime
    headlines: RunHighlights | None = None
    """The latest readout's effects on its main metric, and its data-quality warnings."""

    @property
    def last_published(self) -> Run:
        """The run that was published last. After a backfill, that is not the one with the latest as-of time."""
        return max(self.runs, key=lambda run: run.name)

    @property
    def spec_path(self) -> str | None:
        if self.alerts and self.alerts.spec:
            return self.alerts.spec
        return self.last_published.spec if self.runs else None

    @cached_property
    def state(self) -> State:
        if not self.runs:
            return "never_run"
        if self.runs[0].look == "final":
            return "finished"
        if self._is_spec_deleted:
            return "removed"
        return "overdue" if self.now > self._next_run_deadline() else "running"

    @property
    def concerns(self) -> list[Concern]:
        """Why it needs attention, worst first. Once its spec is deleted, only undelivered alerts still matter."""
        concerns = [] if self.runs and self._is_spec_deleted else list(self._run_concerns())
        if self.alerts and self.alerts.pending:
            sentences = [f"Not delivered yet: {pluralize(len(self.alerts.pending), 'alert')}."]
            sentences += [f"At the last attempt {refusal.cause}." for refusal in self.alerts.refusals.values()]
            concerns.append(Concern("caution", " ".join(sentences)))
        return concerns

    @property
    def _is_spec_deleted(self) -> bool:
        return bool(self.spec_path and not os.path.exists(self.spec_path))  # noqa: PTH110 (Path.exists can raise)

    def _run_concerns(self) -> Iterator[Concern]:
        decisions = self.runs[0].decisions if self.runs else []
        warnings = self.headlines.doubts if self.headlines else []
        if self.alerts and (failure := self.alerts.failure):
            subject = "The run" if self.runs else "This spec has no readout yet. The run"
            yield Concern("bad", f"{subject} at {format_timestamp(failure.at)} failed: {failure.message}")
        if self.runs and not self.runs[0].valid:
            yield Concern("bad", decisions[0].why)
        harmful = [decision.variant for decision in decisions if decision.verdict == "do_not_ship"]
        if self.state == "running" and harmful:
            yield Concern("bad", f"The experiment is doing harm in {join_names(harmful)}, and is still running.")
        if self.state == "overdue":
            last_run = format_timestamp(self.last_published.published)
            yield Concern("caution", f"A run is overdue. The last was at {last_run}.")
        if "freshness" in warnings:
            yield Concern("caution", "Its data is stale.")
        if warnings and any(decision.withheld for decision in decisions):
            yield Concern("caution", "Its verdict is withheld, and it has data-quality warnings.")

    def _next_run_deadline(self) -> datetime:
        """Return when the next run becomes overdue: by the spec's `schedule`, if it has one that can be read."""
        published = self.last_published.published
        with suppress(InputError, ValueError, LookupError):
            spec = read_document(Path(self.spec_path)).content if self.spec_path else {}
            since = published.astimezone(find_time_zone(str(spec.get("timezone") or "UTC")))
            if spec.get("schedule") and (due := next_run(str(spec["schedule"]), since)):
                return due + MAX_SCHEDULE_DELAY
        return published + MAX_UNSCHEDULED_GAP
