"""The paths of the site's pages within the output folder, and their URLs relative to it."""

from pathlib import Path
from urllib.parse import quote

from liftsift.tasks.publish.report.html_pages import REPORT_FILE, Navigation
from liftsift.tasks.publish.store.run_folders import find_previous_run, folder_name

# No experiment's folder can have these names.
METRICS_FOLDER, HISTORY_FOLDER = PAGE_FOLDERS = "@metrics", "@history"


def history_path(folder: str) -> str:
    return f"{HISTORY_FOLDER}/{folder}.html"


def metric_path(metric: str) -> str:
    # Names that differ only in case must get different files on any file system.
    return f"{METRICS_FOLDER}/{folder_name(metric if metric == metric.lower() else f'{metric} ')}.html"


def link(path: str) -> str:
    return quote(path, safe="/@", errors="surrogateescape")


def report_link(folder: str, run: str) -> str:
    return link(f"{folder}/{run}/{REPORT_FILE}")


def navigation_for_new_run(out: Path, name: str) -> Navigation:
    folder, previous = folder_name(name), find_previous_run(out, name)
    return Navigation(link(history_path(folder)), previous and report_link(folder, previous))
