"""Stage 7: assemble the results document, and write it out with its report and tables."""

import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from liftsift.errors import OutputError
from liftsift.results import RESULTS_FILE, Results
from liftsift.results.run_history import ORIGIN_FILE
from liftsift.spec import Spec
from liftsift.tasks.publish.assemble_results import assemble
from liftsift.tasks.publish.folder_context import add_folder_context
from liftsift.tasks.publish.report.html_pages import REPORT_FILE, report_fragment, report_page
from liftsift.tasks.publish.report.markdown import as_markdown
from liftsift.tasks.publish.site import update_index
from liftsift.tasks.publish.site.links import navigation_for_new_run
from liftsift.tasks.publish.store.export_tables import parquet_files
from liftsift.tasks.publish.store.first_plan import keep_first_plan
from liftsift.tasks.publish.store.run_folders import new_run_name, require_writable, store_run

__all__ = [
    "REPORT_FILE",
    "add_folder_context",
    "as_markdown",
    "assemble",
    "origin_file",
    "publish",
    "report_fragment",
    "report_page",
    "require_writable",
    "update_index",
]

log = logging.getLogger(__name__)


def origin_file(spec: Spec) -> dict[str, bytes]:
    """Return an attachment that records the spec's path, so that the index can tell when the spec has been deleted."""
    if not spec.file:
        return {}
    return {ORIGIN_FILE: json.dumps({"format_version": 1, "spec": str(spec.file)}).encode()}


def publish(results: Results, out: Path, attachments: Mapping[str, bytes | Path] | None = None) -> Path:
    """Write a new run under `out` atomically, and return its folder."""
    run = new_run_name()
    files = {
        RESULTS_FILE: results.to_json().encode(),
        REPORT_FILE: report_page(results, navigation_for_new_run(out, results.experiment)).encode(),
        **parquet_files(results, run),
        **(attachments or {}),
    }
    # Without this file, the next run takes the plan from the oldest run.
    with suppress(OutputError):
        keep_first_plan(out, results)
    folder = store_run(out, results.experiment, run, files)
    log.info("Published %s", folder)
    return folder
