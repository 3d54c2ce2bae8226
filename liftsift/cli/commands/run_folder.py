"""The command `run DIR`, which publishes a readout of every spec in a folder and prints a line for each."""

import json
import logging
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from liftsift.cache import Cache, open_cache, sharing
from liftsift.cli.prefect_telemetry import disable_prefect_analytics, read_secret
from liftsift.cli.terminal_output import (
    EXIT_BAD_INPUT,
    EXIT_FAILURE,
    EXIT_INVALID_DATA,
    Terminal,
    exit_status_of,
    exit_with_worst,
)
from liftsift.cli.worker_processes import Workers
from liftsift.engine import parse_memory_limit
from liftsift.errors import InputError, LiftsiftError, explain_error
from liftsift.flows.interaction_stages import MapWork, Skipped, find_interactions, publish_interactions
from liftsift.flows.serving.spec_folder import read_specs_or_refuse
from liftsift.flows.stages import compute_and_publish
from liftsift.formatting import escape_control_characters, join_names, pluralize
from liftsift.results import Results, read_results
from liftsift.spec import Spec
from liftsift.tasks.alert import Channels, alert_on_failure
from liftsift.tasks.ingest import announce_columns
from liftsift.tasks.publish import require_writable, update_index
from liftsift.tasks.publish.report.sections.scorecard import verdict_label
from liftsift.tasks.publish.site.highlights import Highlights, find_highlights
from liftsift.tasks.publish.store.run_folders import INDEX_FILE
from liftsift.timeline import AsOf, NotStartedError, Timeline, parse_as_of

log = logging.getLogger(__name__)

KILLED = "Its process was killed, perhaps for lack of memory. Try a --memory-limit."


@dataclass(frozen=True)
class SpecOutcome:
    """What became of one spec. `status` is the exit status that it would have on its own."""

    spec: str
    experiment: str | None
    status: int
    summary: str
    run: str | None = None
    verdicts: dict[str, str] = field(default_factory=dict)
    highlights: Highlights | None = None
    """What the index shows of the run."""

    def as_json(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "highlights"}


@dataclass(frozen=True)
class FolderRun:
    """The options that `run` applies to every spec in a folder."""

    out: Path
    as_of: str | None
    memory_limit: str | None
    alerts: bool
    cache: bool
    interactions: bool
    direct: bool
    debug: bool

    def run(self, terminal: Terminal, folder: Path, *, as_json: bool) -> None:
        """Run every spec. Exit with the status 1, 2 or 3, in that order, if any spec's is."""
        outcomes = []
        for outcome in self._run_specs(folder):
            outcomes.append(outcome)
            line = f"{outcome.experiment or Path(outcome.spec).name}: {' '.join(outcome.summary.splitlines())}"
            terminal.print_line(escape_control_characters(line), to_stderr=as_json)
        if as_json:
            terminal.print_document(json.dumps([outcome.as_json() for outcome in outcomes]))
        if any(outcome.run for outcome in outcomes):
            index = escape_control_characters(str(self.out.absolute() / INDEX_FILE))
            terminal.print_text(f"\nReports: {index}", to_stderr=True)
        exit_with_worst(outcome.status for outcome in outcomes)

    def _run_specs(self, folder: Path) -> Iterator[SpecOutcome]:
        # All are read out as of one time, since they share what was read.
        as_of = self.as_of or datetime.now(UTC)
        parse_as_of(as_of)
        if self.memory_limit:
            parse_memory_limit(self.memory_limit)
        specs = read_specs_or_refuse(folder)
        require_writable(self.out)
        for path, message in specs.errors.items():
            # A duplicate's alert would be taken for one about the experiment that has the name.
            channels = None if path in specs.duplicates else self._channels()
            with suppress(InputError), alert_on_failure(path, self.out, channels):
                raise InputError(message)
            yield SpecOutcome(str(path), None, EXIT_BAD_INPUT, f"Failed. {message}")
        with ExitStack() as stack:
            cache = stack.enter_context(open_cache(self.out, enabled=self.cache, shared=True))
            announce_columns(cache, specs.valid.values())
            if specs.valid and not self.direct:
                disable_prefect_analytics()
                from liftsift.flows.runtime.launch_flow import prefect_server

                stack.enter_context(prefect_server("readout", quiet=not self.debug))
            is_local = self.direct and all(spec.engine == "duckdb" for spec in specs.valid.values())
            highlights: dict[str, Highlights] = {}
            if self.direct and specs.valid:
                stack.callback(update_index, self.out, highlights)
            run = self
            map_search: MapWork = map
            map_specs: MapWork = map
            if workers := is_local and Workers.plan(len(specs.valid), self.memory_limit):
                log.info("Running %s, %d at a time", pluralize(len(specs.valid), "experiment"), workers.count)
                stack.callback(workers.close)
                run = replace(self, memory_limit=workers.memory_limit)
                map_search = partial(workers.map, if_killed=lambda _: Skipped(KILLED))
                map_specs = partial(workers.map, if_killed=self._report_killed)
            if self.interactions:
                search = find_interactions(
                    specs.valid.values(), as_of, cache=cache, memory_limit=run.memory_limit, map_work=map_search
                )
                publish_interactions(self.out, search)
            for outcome in map_specs(partial(run._run_spec, cache, as_of), list(specs.valid.items())):
                if outcome.highlights:
                    highlights[Path(outcome.run).parent.name] = outcome.highlights
                yield outcome

    def _run_spec(self, cache: Cache, as_of: AsOf, entry: tuple[Path, Spec]) -> SpecOutcome:
        path, spec = entry
        log.info("Running %s", spec.name)
        try:
            Timeline.of(spec, as_of)
            with sharing(cache):
                results, run = self._publish(path, spec, as_of)
        except NotStartedError:
            return SpecOutcome(str(path), spec.name, 0, f"Skipped, since it starts on {spec.start}.")
        except Exception as error:
            if self.debug:
                traceback.print_exc()
            return SpecOutcome(str(path), spec.name, exit_status_of(error), f"Failed. {explain_error(error)}")
        verdicts: dict[str, str] = {decision.variant: decision.verdict for decision in results.decisions}
        status = 0 if results.valid else EXIT_INVALID_DATA
        summary, highlights = _summarise(results), find_highlights(results, run)
        return SpecOutcome(str(path), spec.name, status, summary, str(run.absolute()), verdicts, highlights)

    def _report_killed(self, entry: tuple[Path, Spec]) -> SpecOutcome:
        path, spec = entry
        with suppress(LiftsiftError), alert_on_failure(path, self.out, self._channels()):
            raise LiftsiftError(KILLED)
        return SpecOutcome(str(path), spec.name, EXIT_FAILURE, f"Failed. {KILLED}")

    def _publish(self, path: Path, spec: Spec, as_of: AsOf) -> tuple[Results, Path]:
        if self.direct:
            with alert_on_failure(path, self.out, channels := self._channels()):
                return compute_and_publish(
                    spec,
                    as_of,
                    self.out,
                    memory_limit=self.memory_limit,
                    cache=self.cache,
                    channels=channels,
                    index=False,
                )
        from liftsift.flows.runtime.launch_flow import run_flow

        options = {"as_of": as_of, "memory_limit": self.memory_limit, "alerts": self.alerts, "cache": self.cache}
        run = run_flow("readout", spec.name, {"spec": str(path), "out": str(self.out), **options})
        return read_results(run), run

    def _channels(self) -> Channels | None:
        return Channels(read_secret) if self.alerts else None


def _summarise(results: Results) -> str:
    """Return each variant's verdict, the number of units, the checks that did not pass, and any interactions."""
    verdicts = [f"{verdict_label(one, results.look).text} ({one.variant})" for one in results.decisions]
    sentences = [", ".join(verdicts), pluralize(sum(variant.units for variant in results.variants), "unit")]
    for status, label in (("fail", "Failed checks"), ("warn", "Warnings")):
        if names := dict.fromkeys(check.name for check in results.checks if check.status == status):
            sentences.append(f"{label}: {', '.join(names)}")
    if others := dict.fromkeys(row.other for row in results.interactions if row.significant):
        sentences.append(f"Interacts with {join_names(others)}")
    return f"{'. '.join(sentences)}."
