"""Reads a folder of specs, and works out which of their experiments still need readouts."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

from liftsift.errors import InputError, explain_error
from liftsift.formatting import quote
from liftsift.results import RESULTS_FILE, read_results
from liftsift.results.run_history import run_names
from liftsift.spec import Spec, load_spec
from liftsift.spec.consistency_rules import to_datetime
from liftsift.spec.includes import list_includes
from liftsift.spec.parsing.yaml_document import Document, read_document, read_keys_leniently
from liftsift.tasks.publish.store.run_folders import folder_name, run_name_at

# A final analysis of invalid or stale data is repeated for this long after the end, in case the data is fixed.
FINAL_RETRY_PERIOD = timedelta(days=7)

ExperimentStatus = Literal["waiting", "running", "finished"]


@dataclass(frozen=True)
class SpecFolder:
    """The experiment specs in a folder, by path."""

    valid: dict[Path, Spec] = field(default_factory=dict)
    errors: dict[Path, str] = field(default_factory=dict)
    """The error message of each spec that cannot be used."""
    duplicates: set[Path] = field(default_factory=set)
    """The specs in `errors` whose only problem is that another spec has the same experiment name."""


@dataclass(frozen=True)
class _FinalAnalysis:
    spec_end: str | None
    """The `end` that the spec had when the analysis ran."""
    is_valid_and_fresh: bool


def read_spec_folder(folder: Path) -> SpecFolder:
    """Load every experiment spec in a folder, skipping files of shared definitions and portfolio specs."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Give the folder that holds the specs.")
    # Each file is read in one go, while its parse tree is still cached.
    loaded, included = dict[Path, Spec | str](), set[Path]()
    for path in sorted(folder.absolute().glob("[!.]*")):
        if path.suffix.lower() not in (".yaml", ".yml"):
            continue
        included |= _find_included_files(path)
        try:
            if not _is_shared_or_portfolio_file(path):
                loaded[path] = load_spec(path)
        except Exception as error:
            loaded[path] = explain_error(error)
    specs, paths_by_name = SpecFolder(), dict[str, Path]()
    for path, spec in loaded.items():
        if Path(os.path.realpath(path)) in included:
            continue
        if isinstance(spec, str):
            specs.errors[path] = spec
        elif (first_path := paths_by_name.setdefault(spec.name, path)) == path:
            specs.valid[path] = spec
        else:
            specs.duplicates.add(path)
            specs.errors[path] = (
                f"{path}: the experiment name {quote(spec.name)} is already taken by {first_path.name}. "
                "Change `name` in one of the two specs."
            )
    return specs


def read_specs_or_refuse(folder: Path) -> SpecFolder:
    """Load a folder's specs, or raise InputError if it has none."""
    specs = read_spec_folder(folder)
    if not (specs.valid or specs.errors):
        raise InputError(
            f"{folder}: this folder has no spec, which is a .yaml file. "
            "If it is a table of data, run it with --variant and --control."
        )
    return specs


def _find_included_files(path: Path) -> set[Path]:
    """Return the files that a file includes, even if it is otherwise broken."""
    names = list_includes(Document(str(path), read_keys_leniently(path, ("include",))))
    with suppress(OSError, ValueError, RuntimeError):
        return {(path.parent / Path(name).expanduser()).resolve() for name in names} - {path.resolve()}
    return set()


def _is_shared_or_portfolio_file(path: Path) -> bool:
    """Return whether a YAML file holds only metrics and event logs, or a portfolio spec."""
    keys = read_document(path).content.keys()
    is_portfolio = "path" in keys and not keys & {"units", "metrics"}
    return keys <= {"events", "metrics"} or is_portfolio


def find_experiment_status(spec: Spec, out: Path, now: datetime | None = None) -> ExperimentStatus:
    """Return whether an experiment is waiting for its `start`, running, or finished.

    It is finished once a final analysis has been published for the spec's current `end`. If that analysis had invalid
    or stale data, the experiment counts as running until `FINAL_RETRY_PERIOD` is over.
    """
    zone, now = ZoneInfo(spec.timezone), now or datetime.now(UTC)
    if spec.start and now <= to_datetime(spec.start, zone, through=False):
        return "waiting"
    # A placeholder such as 9999-12-31 would overflow below.
    if spec.end is None or spec.end.year > now.year + 1:
        return "running"
    end = to_datetime(spec.end, zone, through=True)
    if now < end:
        return "running"
    experiment_folder = out / folder_name(spec.name)
    for run_name in run_names(experiment_folder):
        # Runs come newest first and are named by their time. One from before the end cannot have seen all the data.
        if run_name < run_name_at(end):
            break
        analysis = _read_final_analysis(experiment_folder / run_name / RESULTS_FILE)
        if analysis is None or analysis.spec_end != spec.model_dump(mode="json")["end"]:
            continue
        if analysis.is_valid_and_fresh or now > end + FINAL_RETRY_PERIOD:
            return "finished"
    return "running"


@lru_cache(maxsize=4096)
def _read_final_analysis(results_file: Path) -> _FinalAnalysis | None:
    """Summarise a published run, or return None if it is an interim analysis or cannot be read."""
    try:
        results = read_results(results_file)
    except InputError:
        return None
    if results.look != "final":
        return None
    is_stale = any(check.name == "freshness" and check.status != "pass" for check in results.checks)
    return _FinalAnalysis(results.spec.get("end"), results.valid and not is_stale)
