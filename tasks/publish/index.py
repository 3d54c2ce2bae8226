"""The index page: every experiment in an output folder, with its latest verdicts and its history."""

import logging
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock

from liftsift.errors import TransientError
from liftsift.results import Decision
from liftsift.tasks.publish.pages import REPORT_FILE, render
from liftsift.tasks.publish.store import INDEX_FILE, replace_file

log = logging.getLogger(__name__)

LOCK_SECONDS = 60


@dataclass(frozen=True)
class Run:
    experiment: str
    name: str
    as_of: datetime
    look: str
    decisions: list[Decision]
    link: str


def update_index(out: Path) -> None:
    """Rebuild the page from the runs themselves. A failure here is logged, since the readout is already safe."""
    try:
        # Without the lock, a slower writer could replace the page with one that lacks a newer run.
        with FileLock(out / ".index.lock", timeout=LOCK_SECONDS):
            replace_file(out / INDEX_FILE, _page(out).encode(errors="replace"))
    except (OSError, TransientError) as error:
        log.warning("The readout is published, but the index page could not be updated. %s", error)


def _page(out: Path) -> str:
    found = {report: _run(report) for report in sorted(out.glob(f"*/*/{REPORT_FILE}"))}
    experiments: dict[str, list[Run]] = {}
    for run in sorted(filter(None, found.values()), key=lambda run: (run.as_of, run.name), reverse=True):
        experiments.setdefault(run.experiment, []).append(run)
    unreadable = {_link(report): "/".join(report.parts[-3:-1]) for report, run in found.items() if run is None}
    return render("index.html", experiments=experiments, unreadable=unreadable)


def _run(report: Path) -> Run | None:
    """Read from the small table of decisions, so that a long history stays quick to list."""
    try:
        with report.with_name("decisions.parquet").open("rb") as file:
            rows = pq.ParquetFile(file).read(use_threads=False).to_pylist()
        first, decisions = rows[0], [Decision.model_validate(row) for row in rows]
        return Run(first["experiment"], report.parent.name, first["as_of"], first["look"], decisions, _link(report))
    except (OSError, ValueError, LookupError, pa.ArrowException):
        return None


def _link(report: Path) -> str:
    return quote("/".join(report.parts[-3:]), errors="surrogateescape")
