"""The index page: every experiment and portfolio in an output folder, with its latest state and its history."""

import logging
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

from liftsift.errors import TransientError
from liftsift.results.history import read_history
from liftsift.tasks.publish.report.pages import REPORT_FILE, render
from liftsift.tasks.publish.report.portfolio_text import headline
from liftsift.tasks.publish.store.runs import INDEX_FILE, replace_file

log = logging.getLogger(__name__)

LOCK_SECONDS = 60


def update_index(out: Path) -> None:
    """Rebuild the page from the runs themselves. A failure here is logged, since the readout is already safe."""
    try:
        # Without the lock, a slower writer could replace the page with one that lacks a newer run.
        with FileLock(out / ".index.lock", timeout=LOCK_SECONDS):
            page = render("index.html", history=read_history(out), link=_link, headline=headline)
            replace_file(out / INDEX_FILE, page.encode(errors="replace"))
    except (OSError, TransientError) as error:
        log.warning("The index page could not be updated, which harms no run. %s", error)


def _link(folder: Path) -> str:
    return quote("/".join([*folder.parts[-2:], REPORT_FILE]), errors="surrogateescape")
