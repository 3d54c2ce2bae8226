"""Reuse a published run in place of aggregation and the later stages, while their inputs are unchanged."""

import hashlib
import json
import logging
from dataclasses import dataclass
from pathlib import Path

from liftsift.cache import code_digest
from liftsift.errors import InputError
from liftsift.results import Check, Results, read_results
from liftsift.results.run_history import run_names
from liftsift.results.stored_forests import FORESTS_FILE
from liftsift.tasks.decide.verdict_timing import is_too_early
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.connectors.file_discovery import format_by_name
from liftsift.tasks.ingest.open_spec_sources import every_source
from liftsift.tasks.publish.store.run_folders import folder_name
from liftsift.tasks.validate import ValidationResults
from liftsift.timeline import DAY, to_microseconds

log = logging.getLogger(__name__)

CACHE_FILE = ".cache.json"
MAX_RUNS_SEARCHED = 200
REUSED_FILES = (FORESTS_FILE, "unit_effects.parquet")


@dataclass(frozen=True)
class CachedRun:
    results: Results
    attachments: dict[str, bytes | Path]


def cache_key(dataset: Dataset, validated: ValidationResults) -> str | None:
    """Return a hash of everything that the results depend on, or None if they cannot be cached safely.

    The as-of time enters only through what it changes: which rows count, whose conversion windows have closed, and
    how much of the planned time has passed.
    """
    spec, cutoff = dataset.spec, dataset.timeline.cutoff
    for name, table in dataset.inputs.items():
        # A database's views and its write-ahead log can change while its file does not.
        if "duckdb" in (
            every_source(spec)[name].format,
            *(format_by_name(file.path) for file in table.provenance.scan.files),
        ):
            return None
    windows = [
        to_microseconds(metric.delay) + to_microseconds(metric.window)
        for metric in spec.metrics.values()
        if metric.window
    ]
    # Conversion windows open at exposure, or else at activation.
    last_onset = dataset.cohort_events[spec.activation.events].last if spec.activation else dataset.cohort.last_exposure
    dependencies = [
        code_digest(),
        spec.model_dump_json(),
        dataset.timeline.look,
        any(source.updated_at for source in every_source(spec).values()) and str(dataset.timeline.as_of),
        is_too_early(dataset),
        # Futility and the days left go by whole days, and a group-sequential boundary by the exact time.
        spec.end and (cutoff if spec.sequential == "group" else dataset.timeline.day(cutoff)),
        [(check.name, check.status == "fail") for check in validated.checks],
        [repr((finding.fixes, finding.possible_bias)) for finding in validated.bias_findings],
        [dataset.cohort.arm_sizes, dataset.cohort.last_exposure, dataset.cohort.restarted_units],
        [metric.has_ambiguous_margin for metric in spec.metrics.values()],
        min(cutoff, (last_onset or cutoff) + max(windows) + 2 * DAY) if windows else None,
        [[events.events, events.watermark] for events in dataset.cohort_events.values()],
        *(
            [
                table.input.fingerprint,
                [file.name for file in table.provenance.scan.files],
                table.rows,
                dataset.end_of_last_day(table),
            ]
            for table in dataset.inputs.values()
        ),
    ]
    return hashlib.sha256(json.dumps(dependencies).encode()).hexdigest()


def cache_entry(key: str | None, results: Results, attachments: dict[str, bytes | Path]) -> dict[str, bytes]:
    """Return the attachment that lets a later run with the same key reuse this one."""
    if not key:
        return {}
    entry = {"format_version": 1, "key": key, "results": _results_digest(results), "files": list(attachments)}
    return {CACHE_FILE: json.dumps(entry).encode()}


def find_cached_run(out: Path, key: str | None, dataset: Dataset, checks: list[Check]) -> CachedRun | None:
    """Return an intact earlier run with this key, updated with this run's as-of time and validation checks."""
    if not key:
        return None
    folder = out / folder_name(dataset.spec.name)
    for name in run_names(folder)[:MAX_RUNS_SEARCHED]:
        run = folder / name
        try:
            entry = json.loads((run / CACHE_FILE).read_bytes())
            if entry["key"] != key:
                continue
            results = read_results(run)
            if entry["results"] != _results_digest(results):
                continue
            files: dict[str, bytes | Path] = {file: run / file for file in REUSED_FILES if file in entry["files"]}
        except (OSError, ValueError, LookupError, TypeError, InputError):
            continue
        if all((run / file).is_file() for file in files):
            log.info("Reusing the cached results of run %s, since its data and spec are unchanged", name)
            update = {"as_of": dataset.timeline.as_of, "checks": [*checks, *results.checks[len(checks) :]]}
            return CachedRun(results.model_copy(update=update), files)
    return None


def _results_digest(results: Results) -> str:
    return hashlib.sha256(results.to_json().encode()).hexdigest()
