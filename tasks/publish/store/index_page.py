"""The index page: every experiment and portfolio in an output folder, with its latest state and its history."""

import logging
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

from liftsift.errors import TransientError
from liftsift.results.alert_state import SERVICE, read_states
from liftsift.tasks.decide.metric_status import classify_movement
from liftsift.tasks.publish.report.html_pages import REPORT_FILE, render
from liftsift.tasks.publish.report.portfolio_text import headline
from liftsift.tasks.publish.store.experiment_status import Standing
from liftsift.tasks.publish.store.index_cache import updated_catalogue
from liftsift.tasks.publish.store.run_folders import INDEX_FILE, folder_name, replace_file

log = logging.getLogger(__name__)

LOCK_SECONDS = 60


def update_index(out: Path) -> None:
    """Rebuild the page from the runs themselves. A failure here is logged, since the readout is already safe."""
    try:
        # Without the lock, a slower writer could replace the page with one that lacks a newer run.
        with FileLock(out / ".index.lock", timeout=LOCK_SECONDS):
            page, file = _page(out).encode(errors="replace"), out / INDEX_FILE
            if not file.is_file() or file.read_bytes() != page:
                replace_file(file, page)
    except (OSError, TransientError) as error:
        log.warning("The index page could not be updated, which harms no run. %s", error)


def _page(out: Path) -> str:
    folders, alerts, now = updated_catalogue(out), read_states(out), datetime.now(UTC)
    experiments, portfolios, service = [], [], alerts.pop(SERVICE, None)
    for folder, entry in sorted(folders.items(), key=lambda pair: [run.as_of for run in pair[1].latest], reverse=True):
        if runs := [run for run in entry.latest if run.look]:
            experiments.append(
                Standing(runs[0].title, folder, runs, entry.count, alerts.pop(runs[0].title, None), now, entry.gist)
            )
        if runs := [run for run in entry.latest if run.summary]:
            portfolios.append(Standing(runs[0].title, folder, runs, entry.count, None, now))
    # A spec that could not be read went by its file's name, until it was read out under its own.
    known = {each.spec: each.last.published for each in experiments if each.spec}
    unread = [
        Standing(name, folder_name(name), [], 0, state, now)
        for name, state in alerts.items()
        if state.failure and not (state.spec in known and known[state.spec] > state.failure.at)
    ]
    damaged = [(folder, name) for folder, entry in folders.items() for name in entry.damaged]
    troubled = sorted((each for each in unread + experiments if each.concerns), key=lambda each: each.concerns[0][0])
    context = {"experiments": experiments, "troubled": troubled, "portfolios": portfolios, "damaged": damaged}
    return render(
        "index.html", **context, service=service, link=report_link, movement=classify_movement, headline=headline
    )


def report_link(folder: str, run: str) -> str:
    """From the output folder."""
    return quote(f"{folder}/{run}/{REPORT_FILE}", errors="surrogateescape")
