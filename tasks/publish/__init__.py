"""Stage 7: the results document, and everything that is written from it."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path

from liftsift.results import RESULTS_FILE, Results
from liftsift.results.run_history import ORIGIN_FILE
from liftsift.spec import Spec
from liftsift.tasks.publish.assemble_results import assemble
from liftsift.tasks.publish.report.html_pages import REPORT_FILE, report_fragment, report_page
from liftsift.tasks.publish.report.markdown import as_markdown
from liftsift.tasks.publish.store.index_page import update_index
from liftsift.tasks.publish.store.result_tables import parquet_files
from liftsift.tasks.publish.store.run_folders import new_run_name, require_writable, store_run

__all__ = [
    "REPORT_FILE",
    "as_markdown",
    "assemble",
    "origin",
    "publish",
    "report_fragment",
    "report_page",
    "require_writable",
    "update_index",
]

log = logging.getLogger(__name__)


def origin(spec: Spec) -> dict[str, bytes]:
    """The file that lets the index tell when a run's spec is gone."""
    return {ORIGIN_FILE: json.dumps({"format_version": 1, "spec": str(spec.file)}).encode()} if spec.file else {}


def publish(results: Results, out: Path, attachments: Mapping[str, bytes | Path] | None = None) -> Path:
    """Write a new run under `out`, whole or not at all, and return its folder."""
    run = new_run_name()
    files = {
        RESULTS_FILE: results.to_json().encode(),
        REPORT_FILE: report_page(results).encode(),
        **parquet_files(results, run),
        **(attachments or {}),
    }
    folder = store_run(out, results.experiment, run, files)
    log.info("Published %s", folder)
    return folder
