"""The runs in an output folder."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field

from liftsift.errors import InputError
from liftsift.results import RESULTS_FILE, Decision, Effect, MetricInfo
from liftsift.results.portfolio import PORTFOLIO_FILE, Summary
from liftsift.results.versioned_files import Record, read_stored

ORIGIN_FILE = ".origin.json"
UNREADABLE = (OSError, ValueError, LookupError, pa.ArrowException)
RUN_NAME = re.compile(r"(\d{8}T\d{6}\.\d{3})Z-[0-9a-f]+")


class Origin(Record):
    """The file that a run's spec came from."""

    format_version: int = 1
    spec: str


class Run(Record):
    """An experiment's run has a `look` and `decisions`, and a portfolio's a `summary`. `title` names either."""

    name: str
    title: str
    as_of: datetime
    valid: bool
    look: str | None = None
    decisions: list[Decision] = Field(default_factory=list)
    summary: Summary | None = None
    spec: str | None = None

    @property
    def published(self) -> datetime:
        match = RUN_NAME.fullmatch(self.name)
        return datetime.strptime(match[1], "%Y%m%dT%H%M%S.%f").replace(tzinfo=UTC) if match else self.as_of


class Gist(Record):
    """Of one `run`: its first primary metric, that metric's headline `effects`, and the checks that did not pass."""

    run: str
    metric: MetricInfo
    effects: list[Effect]
    doubts: list[str]


@dataclass(frozen=True)
class History:
    """One folder's `runs`, the latest first, and the names of those that are `damaged`."""

    runs: list[Run]
    damaged: list[str]


def run_names(folder: Path) -> list[str]:
    """The newest first. Nothing is opened, so that this stays quick among many thousands."""
    try:
        with os.scandir(folder) as entries:
            return sorted((each.name for each in entries if each.name[0] != "." and each.is_dir()), reverse=True)
    except (FileNotFoundError, NotADirectoryError):
        return []


def read_histories(out: Path) -> dict[Path, History]:
    return {out / name: read_history(out / name, run_names(out / name)) for name in sorted(run_names(out))}


def read_history(folder: Path, names: list[str]) -> History:
    """Read from each run's smallest tables. A folder that holds no run is passed over."""
    runs, damaged = [], []
    for name in names:
        try:
            if (folder / name / RESULTS_FILE).exists():
                runs.append(_experiment(folder / name))
            elif (folder / name / PORTFOLIO_FILE).exists():
                runs.append(_portfolio(folder / name))
        except UNREADABLE:
            damaged.append(name)
    return History(latest_first(runs), damaged)


def read_gist(run: Path) -> Gist | None:
    try:
        metric = min(_rows(run / "metrics.parquet"), key=lambda row: row["role"] != "primary")
        effects = [
            row for row in _rows(run / "effects.parquet") if row["headline"] and row["metric"] == metric["metric"]
        ]
        doubts = [row["name"] for row in _rows(run / "checks.parquet") if row["status"] != "pass"]
        return Gist.model_validate({"run": run.name, "metric": metric, "effects": effects, "doubts": doubts})
    except UNREADABLE:
        return None


def latest_first(runs: list[Run]) -> list[Run]:
    return sorted(runs, key=lambda run: (run.as_of, run.name), reverse=True)


def _experiment(folder: Path) -> Run:
    rows, spec = _rows(folder / "decisions.parquet"), None
    with suppress(InputError):
        spec = read_stored(Origin, folder / ORIGIN_FILE, "a run's origin", 1).spec
    return Run.model_validate(
        {**rows[0], "name": folder.name, "title": rows[0]["experiment"], "decisions": rows, "spec": spec}
    )


def _portfolio(folder: Path) -> Run:
    (row,) = _rows(folder / "summary.parquet")
    return Run.model_validate({**row, "name": folder.name, "title": row["portfolio"], "summary": row})


def _rows(path: Path) -> list[dict[str, Any]]:
    with path.open("rb") as file:
        rows: list[dict[str, Any]] = pq.ParquetFile(file).read(use_threads=False).to_pylist()
    return rows
