"""Work out each experiment's state, and whether it needs attention."""

import os
import shlex
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from liftsift.errors import InputError
from liftsift.formatting import join_names, pluralize
from liftsift.results import Decision
from liftsift.results.alert_state import AlertState
from liftsift.results.recorded_decisions import RecordedDecision
from liftsift.results.run_history import Run
from liftsift.results.versioned_files import Record
from liftsift.spec.includes import merge_layers, read_layers
from liftsift.spec.parsing.cron import next_run
from liftsift.spec.parsing.duckdb_time_zones import find_time_zone
from liftsift.spec.parsing.yaml_document import read_document
from liftsift.tasks.publish.report.html_pages import format_timestamp
from liftsift.tasks.publish.site.highlights import Highlights, MetricResult
from liftsift.tasks.publish.site.index_cache import CachedFolder
from liftsift.tasks.publish.store.record_decision import MOST_FAVOURABLE_FIRST, find_verdict

State = Literal["running", "futile", "awaiting_decision", "decided", "withheld", "invalid", "silent", "stopped"]

MAX_SCHEDULE_DELAY = timedelta(hours=3)
MAX_UNSCHEDULED_GAP = timedelta(days=2)
# The warnings that need attention even if they withhold no verdict.
URGENT_WARNINGS = ("freshness", "plan_changed")


@dataclass(frozen=True)
class Concern:
    """A reason for someone to look at an experiment, with its cause and what to do."""

    tone: Literal["bad", "caution"]
    message: str


class StatusRow(Record):
    """One row for each experiment, as `liftsift status --json` prints it."""

    experiment: str
    state: State
    owner: str | None = None
    hypothesis: str | None = None
    tags: list[str] = Field(default_factory=list)
    holdout: bool = False
    start: date | None = None
    end: date | None = None
    run: str | None = None
    as_of: datetime | None = None
    look: str | None = None
    verdict: str | None = None
    """The most favourable of the latest readout's verdicts."""
    decision: Literal["ship", "no_ship"] | None = None
    shipped_variant: str | None = None
    against_verdict: bool | None = None
    attention: list[str] = Field(default_factory=list)


class MetricRow(Record):
    """One row for each experiment and variant that has a metric, as `liftsift status --metric --json` prints it."""

    experiment: str
    state: State
    look: str | None
    as_of: datetime
    metric: str
    role: str
    variant: str
    lift: float | None
    lift_low: float | None
    lift_high: float | None
    result: str
    """The scorecard's word for the change, such as "Better" or "Withheld"."""


@dataclass(frozen=True)
class ExperimentStatus:
    """One experiment or portfolio on the site. It has no `runs` if its spec failed before any readout."""

    name: str
    folder: str
    runs: list[Run]
    """The latest of its runs by as-of time, newest first."""
    cached: CachedFolder
    alerts: AlertState | None
    now: datetime
    decisions: list[RecordedDecision] = field(default_factory=list)
    damaged_decision: str | None = None
    """The error from a recorded decision that cannot be read."""

    @property
    def highlights(self) -> Highlights | None:
        return self.cached.highlights

    @property
    def verdicts(self) -> list[Decision]:
        return self.runs[0].decisions if self.runs else []

    @property
    def decision(self) -> RecordedDecision | None:
        return self.decisions[-1] if self.decisions else None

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
        if self.decision:
            return "decided"
        if not self.runs:
            return "silent"
        is_final = self.runs[0].look == "final"
        if not is_final and self._is_spec_deleted:
            return "stopped"
        if not self.runs[0].valid:
            return "invalid"
        if not is_final and self._is_overdue:
            return "silent"
        if self._withheld:
            return "withheld"
        if is_final:
            return "awaiting_decision"
        return "futile" if all(verdict.futile for verdict in self.verdicts) else "running"

    @cached_property
    def concerns(self) -> list[Concern]:
        """Why it needs attention, worst first. Once its spec is deleted, only undelivered alerts still matter."""
        concerns = [] if self.runs and self._is_spec_deleted else [*self._run_concerns(), *self._result_concerns()]
        if self.damaged_decision:
            concerns.append(Concern("bad", self.damaged_decision))
        if self.alerts and self.alerts.pending:
            sentences = [f"Not delivered yet: {pluralize(len(self.alerts.pending), 'alert')}."]
            sentences += [f"At the last attempt {refusal.cause}." for refusal in self.alerts.refusals.values()]
            concerns.append(Concern("caution", " ".join([*sentences, "Check the address with `liftsift test-alert`."])))
        return sorted(concerns, key=lambda concern: concern.tone != "bad")

    @property
    def leading_verdict(self) -> Decision:
        """The most favourable verdict, and of several such, one on a variant that no other beats."""
        return min(self.verdicts, key=lambda one: (MOST_FAVOURABLE_FIRST.index(one.verdict), one.rank == "beaten"))

    @property
    def suggested_command(self) -> str:
        """The command that would record a decision to follow the verdict."""
        leader = self.leading_verdict
        choice = f"--ship {shlex.quote(leader.variant)}" if leader.verdict == "ship" else "--no-ship"
        return f"liftsift decide {shlex.quote(self.name)} {choice} --why REASON"

    def as_row(self) -> StatusRow:
        fields: dict[str, Any] = {"attention": [concern.message for concern in self.concerns]}
        if self.highlights:
            fields |= self.highlights.model_dump(include={"owner", "hypothesis", "tags", "holdout", "start", "end"})
        if self.runs:
            latest = self.runs[0]
            fields |= {"run": latest.name, "as_of": latest.as_of, "look": latest.look}
            fields["verdict"] = find_verdict(self.verdicts, None)
        if decision := self.decision:
            fields |= {"decision": "ship" if decision.ship else "no_ship", "shipped_variant": decision.variant}
            fields["against_verdict"] = decision.against_verdict
        return StatusRow(experiment=self.name, state=self.state, **fields)

    def as_metric_row(self, line: MetricResult) -> MetricRow:
        run = {"experiment": self.name, "state": self.state, "look": self.runs[0].look, "as_of": self.runs[0].as_of}
        return MetricRow.model_validate(
            run | {key: value for key, value in line._asdict().items() if key in MetricRow.model_fields}
        )

    @property
    def _is_spec_deleted(self) -> bool:
        return bool(self.spec_path and not os.path.exists(self.spec_path))  # noqa: PTH110 (Path.exists can raise)

    @property
    def _withheld(self) -> list[Decision]:
        """The verdicts that are withheld, but for those of a running experiment that only wait for `min_duration`."""
        is_final, problems = self.runs[0].look == "final", self.highlights.problems if self.highlights else []
        return [
            verdict
            for verdict in self.verdicts
            if verdict.withheld and (is_final or any(check.name in verdict.why for check in problems))
        ]

    def _run_concerns(self) -> Iterator[Concern]:
        if self.alerts and (failure := self.alerts.failure):
            subject = "The run" if self.runs else "This spec has no readout yet. The run"
            yield Concern("bad", f"{subject} at {format_timestamp(failure.at)} failed: {failure.message}")
        if self.runs and self.state == "silent":
            last_run = format_timestamp(self.last_published.published)
            advice = "Check that `serve` or the sweep is running, or record a decision if the experiment has ended."
            yield Concern("caution", f"A run is overdue. The last was at {last_run}. {advice}")

    def _result_concerns(self) -> Iterator[Concern]:
        if decision := self.decision:
            now = find_verdict(self.verdicts, decision.variant) if self.verdicts else decision.verdict
            if now != decision.verdict and {now, decision.verdict} != {"keep_running", "inconclusive"}:
                change = f"from {decision.verdict} to {now}".replace("_", " ")
                advice = "Review the latest report, and run `liftsift decide` again to confirm or change the decision."
                yield Concern("caution", f"Since the decision, the verdict has changed {change}. {advice}")
            return
        for check in self.highlights.problems if self.highlights else ():
            if check.status == "fail":
                yield Concern("bad", f"The data failed validation, in the check `{check.name}`. {check.message}")
            elif check.name in URGENT_WARNINGS:
                yield Concern("caution", check.message)
        if self.highlights and self.highlights.interactions:
            yield Concern("caution", self.highlights.interactions)
        if not self.runs:
            return
        harmful = [verdict.variant for verdict in self.verdicts if verdict.verdict == "do_not_ship"]
        if harmful and self.runs[0].look == "interim":
            advice = "Turn that off, or stop the experiment and record a decision."
            yield Concern(
                "bad", f"The experiment is doing harm in {join_names(harmful)}, and is still running. {advice}"
            )
        for verdict in self._withheld[:1]:
            yield Concern("caution", f"Variant {verdict.variant}: {verdict.why}")

    @property
    def _is_overdue(self) -> bool:
        """Whether the next run is late, by the schedule that the latest run had and by the spec's schedule now."""
        if not self._is_late_by(
            self.highlights.model_dump(include={"schedule", "timezone"}) if self.highlights else {}
        ):
            return False
        with suppress(InputError):
            if self.spec_path:
                path = Path(self.spec_path)
                return self._is_late_by(merge_layers(read_layers(read_document(path), path.parent)))
        return True

    def _is_late_by(self, spec: Mapping[str, Any]) -> bool:
        published = self.last_published.published
        with suppress(InputError, ValueError, LookupError):
            since = published.astimezone(find_time_zone(str(spec.get("timezone") or "UTC")))
            if spec.get("schedule") and (due := next_run(str(spec["schedule"]), since)):
                return self.now > due + MAX_SCHEDULE_DELAY
        return self.now > published + MAX_UNSCHEDULED_GAP
