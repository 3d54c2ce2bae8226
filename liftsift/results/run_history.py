"""List the published runs in an output folder, reading only their smallest files."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field

from liftsift.errors import InputError
from liftsift.results import RESULTS_FILE, Decision
from liftsift.results.portfolio import PORTFOLIO_FILE, Summary
from liftsift.results.versioned_files import Record, read_stored

ORIGIN_FILE = ".origin.json"
# The errors that reading a damaged run can raise.
READ_ERRORS = (OSError, ValueError, LookupError, pa.ArrowException)
# A run's folder is named for its UTC time of publication, followed by a random suffix.
RUN_NAME = re.compile(r"(\d{8}T\d{6}\.\d{3})Z-[0-9a-f]+")
# Adding this to the end of a day gives the same date for every zone from UTC−10 to UTC+13.
MAX_UTC_OFFSET = timedelta(hours=13)


class SpecOrigin(Record):
    """The path of the file that a run's spec came from."""

    format_version: int = 1
    spec: str


class Run(Record):
    """A short summary of one published run. An experiment's has a `look` and `decisions`, and a portfolio's a
    `summary`.
    """

    name: str
    """The name of the run's folder."""
    title: str
    """The name of the experiment or portfolio."""
    as_of: datetime
    valid: bool
    look: str | None = None
    decisions: list[Decision] = Field(default_factory=list)
    summary: Summary | None = None
    spec: str | None = None
    """The path of the spec's file, if it is known."""

    @property
    def published(self) -> datetime:
        """When the run was published, from its folder's name, or its as-of time if the folder was renamed."""
        match = RUN_NAME.fullmatch(self.name)
        return datetime.strptime(match[1], "%Y%m%dT%H%M%S.%f").replace(tzinfo=UTC) if match else self.as_of


@dataclass(frozen=True)
class History:
    """One folder's `runs`, the latest first, and the names of the `damaged` runs that could not be read."""

    runs: list[Run]
    damaged: list[str]


def run_names(folder: Path) -> list[str]:
    """Return the names of a folder's experiments or runs in reverse order, which for runs is the newest first.

    No file is opened, so that this stays quick among many thousands of runs.
    """
    try:
        with os.scandir(folder) as entries:
            return sorted(
                (entry.name for entry in entries if entry.name[0] not in ".@" and entry.is_dir()), reverse=True
            )
    except (FileNotFoundError, NotADirectoryError):
        return []


def records_folder(folder: Path) -> Path:
    """Return where the decisions, first plan and interactions of the experiment in a folder are kept.

    They are not beside its runs, because programs list that folder to find runs.
    """
    return folder.parent / "@records" / folder.name


def read_histories(out: Path) -> dict[Path, History]:
    """Return the history of each experiment and portfolio in an output folder, by its own folder."""
    return {out / name: read_history(out / name, run_names(out / name)) for name in sorted(run_names(out))}


def read_history(folder: Path, names: list[str]) -> History:
    """Summarize the named runs in a folder. A subfolder that holds no results is skipped."""
    runs, damaged = [], []
    for name in names:
        try:
            if (folder / name / RESULTS_FILE).exists():
                runs.append(_read_experiment_run(folder / name))
            elif (folder / name / PORTFOLIO_FILE).exists():
                runs.append(_read_portfolio_run(folder / name))
        except READ_ERRORS:
            damaged.append(name)
    return History(sort_latest_first(runs), damaged)


def read_complete_history(folder: Path) -> list[Run]:
    """Return all the readouts in an experiment's folder, the latest first, or raise InputError if one is damaged."""
    history = read_history(folder, run_names(folder))
    if history.damaged:
        raise InputError(
            f"{folder / history.damaged[0]}: this run is damaged, and it could be the experiment's latest. "
            "Restore it, or move it out of the folder."
        )
    return [run for run in history.runs if run.look]


def sort_latest_first(runs: list[Run]) -> list[Run]:
    """Sort runs by their as-of time and then by when they were published, the latest first.

    Runs as of the end of one date count as equally late in any time zone, so that one with a corrected zone wins.
    """
    latest = {_as_of_date_or_time(run): run.as_of for run in sorted(runs, key=lambda run: run.as_of)}
    return sorted(runs, key=lambda run: (latest[_as_of_date_or_time(run)], run.name), reverse=True)


def _as_of_date_or_time(run: Run) -> date | datetime:
    """Return the date that follows a run's as-of time if that is the end of a day, and otherwise the time itself.

    A run's zone is not known here, so the instant before any quarter of an hour is taken for some zone's end of a day.
    """
    end = run.as_of.astimezone(UTC) + timedelta(microseconds=1)
    is_end_of_day = not (end.minute % 15 or end.second or end.microsecond)
    return (end + MAX_UTC_OFFSET).date() if is_end_of_day else run.as_of


def _read_experiment_run(folder: Path) -> Run:
    rows, spec = _read_parquet_rows(folder / "decisions.parquet"), None
    with suppress(InputError):
        spec = read_stored(SpecOrigin, folder / ORIGIN_FILE, "a run's origin", 1).spec
    return Run.model_validate(
        {**rows[0], "name": folder.name, "title": rows[0]["experiment"], "decisions": rows, "spec": spec}
    )


def _read_portfolio_run(folder: Path) -> Run:
    (row,) = _read_parquet_rows(folder / "summary.parquet")
    return Run.model_validate({**row, "name": folder.name, "title": row["portfolio"], "summary": row})


def _read_parquet_rows(path: Path) -> list[dict[str, Any]]:
    with path.open("rb") as file:
        rows: list[dict[str, Any]] = pq.ParquetFile(file).read(use_threads=False).to_pylist()
    return rows
