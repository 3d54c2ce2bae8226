"""Write the index page, which lists every experiment and portfolio in an output folder with its state and history."""

import logging
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

from liftsift.errors import TransientError
from liftsift.results.alert_state import SERVICE, AlertState, read_states
from liftsift.tasks.decide.metric_status import classify_movement
from liftsift.tasks.publish.report.html_pages import REPORT_FILE, render
from liftsift.tasks.publish.report.portfolio_text import headline
from liftsift.tasks.publish.store.experiment_status import ExperimentStatus
from liftsift.tasks.publish.store.index_cache import refresh_index_cache
from liftsift.tasks.publish.store.run_folders import INDEX_FILE, folder_name, replace_file

log = logging.getLogger(__name__)

LOCK_TIMEOUT_SECONDS = 60


def update_index(out: Path) -> None:
    """Rebuild the index page from the stored runs. A failure is only logged, since the readout is already saved."""
    try:
        # Without the lock, a slower writer could replace the page with one that lacks a newer run.
        with FileLock(out / ".index.lock", timeout=LOCK_TIMEOUT_SECONDS):
            page = _render_index(out).encode(errors="replace")
            file = out / INDEX_FILE
            if not file.is_file() or file.read_bytes() != page:
                replace_file(file, page)
    except (OSError, TransientError) as error:
        log.warning("The index page could not be updated. The readouts themselves are not affected. %s", error)


def _render_index(out: Path) -> str:
    folders = refresh_index_cache(out)
    alerts = read_states(out)
    service = alerts.pop(SERVICE, None)
    now = datetime.now(UTC)
    experiments, portfolios = [], []
    for folder in sorted(folders, key=lambda name: [run.as_of for run in folders[name].latest], reverse=True):
        cached = folders[folder]
        if runs := [run for run in cached.latest if run.look]:
            name = runs[0].title
            state = alerts.pop(name, None)
            experiments.append(ExperimentStatus(name, folder, runs, cached.count, state, now, cached.gist))
        if runs := [run for run in cached.latest if run.summary]:
            portfolios.append(ExperimentStatus(runs[0].title, folder, runs, cached.count, None, now))
    statuses = _failed_before_first_readout(alerts, experiments, now) + experiments
    with_concerns = [status for status in statuses if status.concerns]
    return render(
        "index/page.html",
        experiments=experiments,
        portfolios=portfolios,
        needing_attention=sorted(with_concerns, key=lambda status: status.concerns[0].tone != "bad"),
        damaged_runs=[(folder, name) for folder, cached in folders.items() for name in cached.damaged],
        service=service,
        report_link=report_link,
        movement=classify_movement,
        headline=headline,
    )


def _failed_before_first_readout(
    alerts: dict[str, AlertState], experiments: list[ExperimentStatus], now: datetime
) -> list[ExperimentStatus]:
    """Return a status for each spec that has failed and has no readout. `alerts` holds only states with no run.

    A spec that cannot be parsed is recorded under its file's name. That failure is over once the same file has been
    read out, under the experiment's name.
    """
    last_published = {status.spec_path: status.last_published.published for status in experiments if status.spec_path}
    return [
        ExperimentStatus(name, folder_name(name), [], 0, state, now)
        for name, state in alerts.items()
        if state.failure and not (state.spec in last_published and last_published[state.spec] > state.failure.at)
    ]


def report_link(folder: str, run: str) -> str:
    """Return the URL of a run's report, relative to the output folder."""
    return quote(f"{folder}/{run}/{REPORT_FILE}", errors="surrogateescape")
