"""Write the site's pages. Only those whose content has changed are rendered again."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from liftsift.errors import TransientError
from liftsift.tasks.publish.report.charts.geometry import Interval, Scale
from liftsift.tasks.publish.report.csv_links import csv_url
from liftsift.tasks.publish.report.html_pages import render
from liftsift.tasks.publish.report.portfolio_text import headline
from liftsift.tasks.publish.site import links
from liftsift.tasks.publish.site.experiment_status import ExperimentStatus, MetricRow
from liftsift.tasks.publish.site.folder_contents import Site, read_site
from liftsift.tasks.publish.site.highlights import Highlights, MetricResult
from liftsift.tasks.publish.site.timeline_chart import build_timeline
from liftsift.tasks.publish.store.run_folders import INDEX_FILE, replace_file
from liftsift.version import VERSION

log = logging.getLogger(__name__)

LOCK_TIMEOUT_SECONDS = 60
# A hash of what each page was rendered from. Without this file, all are rendered again.
DIGESTS_FILE = ".pages.json"
MAX_OLDER_RUNS = 500


class _Page(NamedTuple):
    path: str
    inputs: object
    render: Callable[[], str]


def update_index(out: Path, new_highlights: Mapping[str, Highlights] | None = None) -> None:
    """Bring the site up to date with the stored runs. A failure is only logged, since the readout is already saved.

    `new_highlights` is as in `refresh_index_cache`.
    """
    try:
        # Without the lock, a slower writer could replace a page with one that lacks a newer run.
        with FileLock(out / ".index.lock", timeout=LOCK_TIMEOUT_SECONDS):
            site = read_site(out, new_highlights)
            _update_pages(out, list(_list_pages(site)))
            page, file = _render_index(site).encode(errors="replace"), out / INDEX_FILE
            if not file.is_file() or file.read_bytes() != page:
                replace_file(file, page)
    except (OSError, TransientError) as error:
        log.warning("The index page could not be updated. The readouts themselves are not affected. %s", error)


def _update_pages(out: Path, pages: list[_Page]) -> None:
    before: object = {}
    with suppress(OSError, ValueError):
        before = json.loads((out / DIGESTS_FILE).read_bytes())
    digests = {page.path: hashlib.sha256(ascii((VERSION, page.inputs)).encode()).hexdigest()[:16] for page in pages}
    for page in pages:
        if not (
            isinstance(before, dict) and before.get(page.path) == digests[page.path] and (out / page.path).exists()
        ):
            replace_file(out / page.path, page.render().encode(errors="replace"), durable=False)
    for file in (file for folder in links.PAGE_FOLDERS for file in (out / folder).glob("*.html")):
        if f"{file.parent.name}/{file.name}" not in digests:
            file.unlink(missing_ok=True)
    if digests != before:
        replace_file(out / DIGESTS_FILE, json.dumps(digests).encode())


def _list_pages(site: Site) -> Iterator[_Page]:
    for status in {one.folder: one for one in site.portfolios + site.experiments if one.runs}.values():
        cached = status.cached
        inputs = (status.state, cached.stamps, cached.count, cached.read[:MAX_OLDER_RUNS], status.decisions)
        yield _Page(links.history_path(status.folder), inputs, partial(_render_history, status))
    for name, results in site.metrics.items():
        runs = [(status.folder, status.runs[0].name, status.state) for status, _ in results]
        yield _Page(links.metric_path(name), runs, partial(_render_metric, name, results))


def _render(template: str, **context: object) -> str:
    return render(f"site/{template}", links=links, headline=headline, **context)


def _render_index(site: Site) -> str:
    with_concerns = [status for status in site.experiments if status.concerns]
    # Metrics that decide verdicts come first.
    primary_uses = {name: sum(line.role == "primary" for _, line in results) for name, results in site.metrics.items()}
    return _render(
        "index.html",
        site=site,
        experiments=[status for status in site.experiments if status.runs],
        needing_attention=sorted(with_concerns, key=lambda status: status.concerns[0].tone != "bad"),
        awaiting=[status for status in site.experiments if status.state in ("awaiting_decision", "futile")],
        metrics=sorted(site.metrics, key=lambda name: (-primary_uses[name], name)),
        timeline=build_timeline(site.experiments),
    )


def _render_history(status: ExperimentStatus) -> str:
    listed = {run.name for run in status.cached.latest} | set(status.cached.damaged)
    older = [name for name in status.cached.read[:MAX_OLDER_RUNS] if name not in listed]
    return _render("history.html", status=status, older=older if status.cached.count > len(listed) else [])


def _render_metric(name: str, results: list[tuple[ExperimentStatus, MetricResult]]) -> str:
    intervals = [
        Interval(line.lift_low, line.lift, line.lift_high)
        if status.runs[0].valid and not (line.lift is None or line.lift_low is None or line.lift_high is None)
        else None
        for status, line in results
    ]
    scale = Scale.around([interval for interval in intervals if interval], [0])
    bars = [interval and scale.bar(interval) for interval in intervals]
    rows = [status.as_metric_row(line).model_dump(mode="json").values() for status, line in results]
    url = csv_url(list(MetricRow.model_fields), rows)
    return _render("metric.html", name=name, results=results, bars=bars, scale=scale, csv_url=url)
