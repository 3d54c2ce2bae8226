"""Gather what an output folder holds: its experiments with their states, its portfolios, and its metrics."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

from liftsift.errors import InputError
from liftsift.results.alert_state import SERVICE, AlertState, read_states
from liftsift.results.recorded_decisions import read_decisions
from liftsift.tasks.publish.site.experiment_status import ExperimentStatus
from liftsift.tasks.publish.site.highlights import Highlights, MetricResult
from liftsift.tasks.publish.site.index_cache import CachedFolder, refresh_index_cache
from liftsift.tasks.publish.store.run_folders import folder_name


@dataclass(frozen=True)
class Site:
    """An output folder's experiments and portfolios, each with the latest first."""

    experiments: list[ExperimentStatus]
    portfolios: list[ExperimentStatus]
    damaged_runs: list[tuple[str, str]]
    """The folder and the name of each run that cannot be read."""
    service: AlertState | None

    @cached_property
    def metrics(self) -> dict[str, list[tuple[ExperimentStatus, MetricResult]]]:
        """Each metric's results in the experiments' latest readouts, by its name."""
        by_metric: dict[str, list[tuple[ExperimentStatus, MetricResult]]] = {}
        for status in self.experiments:
            for line in status.highlights.lines if status.highlights else ():
                by_metric.setdefault(line.metric, []).append((status, line))
        return by_metric


def read_site(out: Path, new_highlights: Mapping[str, Highlights] | None = None) -> Site:
    """Read what the site shows from an output folder. `new_highlights` is as in `refresh_index_cache`."""
    folders, alerts, now = refresh_index_cache(out, new_highlights or {}), read_states(out), datetime.now(UTC)
    service, experiments, portfolios = alerts.pop(SERVICE, None), [], []
    for folder in sorted(
        sorted(folders), key=lambda name: [run.as_of for run in folders[name].latest[:1]], reverse=True
    ):
        cached = folders[folder]
        if runs := [run for run in cached.latest if run.look]:
            name, decisions, damage = runs[0].title, [], None
            try:
                decisions = read_decisions(out / folder)
            except InputError as error:
                damage = str(error)
            experiments.append(
                ExperimentStatus(name, folder, runs, cached, alerts.pop(name, None), now, decisions, damage)
            )
        if runs := [run for run in cached.latest if run.summary]:
            portfolios.append(ExperimentStatus(runs[0].title, folder, runs, cached, None, now))
    damaged = [(folder, name) for folder, cached in folders.items() for name in cached.damaged]
    return Site(_failed_before_first_readout(alerts, experiments, now) + experiments, portfolios, damaged, service)


def _failed_before_first_readout(
    alerts: dict[str, AlertState], experiments: list[ExperimentStatus], now: datetime
) -> list[ExperimentStatus]:
    """Return a status for each spec that has failed and has no readout. `alerts` holds only states with no run.

    A spec that cannot be parsed is recorded under its file's name. That failure is over once the same file has been
    read out, under the experiment's name.
    """
    last_published = {status.spec_path: status.last_published.published for status in experiments if status.spec_path}
    return [
        ExperimentStatus(name, folder_name(name), [], CachedFolder(), state, now)
        for name, state in alerts.items()
        if state.failure and not (state.spec in last_published and last_published[state.spec] > state.failure.at)
    ]
