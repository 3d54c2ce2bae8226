"""The cache: a published run stands in for aggregation and all that follows, while nothing they read has changed."""

import hashlib
import json
import logging
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path

from liftsift.errors import InputError
from liftsift.results import Check, Results, read_results
from liftsift.results.run_history import run_names
from liftsift.results.stored_forests import FORESTS_FILE
from liftsift.tasks.decide.early_verdicts import is_too_early
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.connectors.file_discovery import format_by_name
from liftsift.tasks.ingest.open_spec_sources import every_source
from liftsift.tasks.publish.store.run_folders import folder_name
from liftsift.tasks.validate import ValidationResults
from liftsift.timeline import DAY, to_microseconds

log = logging.getLogger(__name__)

CACHE_FILE = ".cache.json"
MOST_SEARCHED = 200
CARRIED = (FORESTS_FILE, "unit_effects.parquet")


@dataclass(frozen=True)
class Earlier:
    results: Results
    attachments: dict[str, bytes | Path]


def cache_key(dataset: Dataset, validated: ValidationResults) -> str | None:
    """The as-of time enters only by what it changes: which rows count, and whose windows have closed."""
    spec, cutoff = dataset.spec, dataset.timeline.cutoff
    for name, table in dataset.inputs.items():
        # A database's views and its write-ahead log can change while its file does not.
        if "duckdb" in (every_source(spec)[name].format, *(format_by_name(file.path) for file in table.files)):
            return None
    windows = [
        to_microseconds(metric.delay) + to_microseconds(metric.window)
        for metric in spec.metrics.values()
        if metric.window
    ]
    facts = [
        _code_digest(),
        spec.model_dump_json(),
        dataset.timeline.look,
        is_too_early(dataset),
        [(check.name, check.status == "fail") for check in validated.checks],
        [repr((each.fixes, each.possible_bias)) for each in validated.bias_findings],
        [dataset.cohort.units, dataset.cohort.last, dataset.cohort.restarted],
        [metric.has_ambiguous_margin for metric in spec.metrics.values()],
        min(cutoff, (dataset.cohort.last or cutoff) + max(windows) + 2 * DAY) if windows else None,
        *(
            [
                table.input.fingerprint,
                [file.name for file in table.files],
                [table.rows, table.placed.events, table.placed.horizon],
                dataset.reach(table),
            ]
            for table in dataset.inputs.values()
        ),
    ]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def cache_entry(key: str | None, results: Results, attachments: dict[str, bytes | Path]) -> dict[str, bytes]:
    entry = {"format_version": 1, "key": key, "results": _digest(results), "files": list(attachments)}
    return {CACHE_FILE: json.dumps(entry).encode()} if key else {}


def earlier_run(out: Path, key: str | None, dataset: Dataset, checks: list[Check]) -> Earlier | None:
    """The results of a whole run with this key, with today's time and checks on rows."""
    folder = out / folder_name(dataset.spec.name)
    for file in (folder / name / CACHE_FILE for name in (run_names(folder)[:MOST_SEARCHED] if key else ())):
        try:
            entry = json.loads(file.read_bytes())
            if entry["key"] != key or entry["results"] != _digest(results := read_results(file.parent)):
                continue
            files: dict[str, bytes | Path] = {name: file.with_name(name) for name in CARRIED if name in entry["files"]}
        except (OSError, ValueError, LookupError, TypeError, InputError):
            continue
        if all(file.with_name(name).is_file() for name in files):
            log.info("Reusing the cached aggregates of %s, since their inputs are unchanged", file.parent.name)
            today = {"as_of": dataset.timeline.as_of, "checks": [*checks, *results.checks[len(checks) :]]}
            return Earlier(results.model_copy(update=today), files)
    return None


def _digest(results: Results) -> str:
    return hashlib.sha256(results.to_json().encode()).hexdigest()


@cache
def _code_digest() -> str:
    """A correction must not be hidden by a result from before it, even under the same version number."""
    digest = hashlib.sha256()
    for package in ("engine", "spec", "stats", "tasks"):
        for file in sorted(Path(import_module(f"liftsift.{package}").__path__[0]).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()
