"""The runs in an output folder."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from liftsift.errors import InputError
from liftsift.results import RESULTS_FILE, Decision
from liftsift.results.alert_files import STATE_FILE, AlertState, read_state
from liftsift.results.rankings import PORTFOLIO_FILE, Summary


@dataclass(frozen=True)
class Run:
    folder: Path
    experiment: str
    as_of: datetime
    look: str
    decisions: list[Decision]


@dataclass(frozen=True)
class PortfolioRun:
    folder: Path
    name: str
    as_of: datetime
    valid: bool
    summary: Summary


@dataclass(frozen=True)
class History:
    """Each name's runs, the latest first, and its `alerts`; and the folders of runs that are `damaged`.

    An experiment whose every run has failed has no runs.
    """

    experiments: dict[str, list[Run]]
    portfolios: dict[str, list[PortfolioRun]]
    damaged: list[Path]
    alerts: dict[str, AlertState]


def read_history(out: Path) -> History:
    """Read from each run's smallest table, so that a long history stays quick to list."""
    found: list[Run | PortfolioRun] = []
    history = History({}, {}, [], {})
    for document, read in ((RESULTS_FILE, _run), (PORTFOLIO_FILE, _portfolio)):
        for file in sorted(out.glob(f"*/[!.]*/{document}")):
            try:
                found.append(read(file.parent))
            except (OSError, ValueError, LookupError, pa.ArrowException):
                history.damaged.append(file.parent)
    for run in sorted(found, key=lambda run: (run.as_of, run.folder.name), reverse=True):
        if isinstance(run, Run):
            history.experiments.setdefault(run.experiment, []).append(run)
        else:
            history.portfolios.setdefault(run.name, []).append(run)
    for file in sorted(out.glob(f"*/{STATE_FILE}")):
        with suppress(InputError):
            state = read_state(file)
            history.alerts[state.experiment] = state
            if state.failure:
                history.experiments.setdefault(state.experiment, [])
    return history


def _run(folder: Path) -> Run:
    rows = _rows(folder / "decisions.parquet")
    first = rows[0]
    return Run(folder, first["experiment"], first["as_of"], first["look"], list(map(Decision.model_validate, rows)))


def _portfolio(folder: Path) -> PortfolioRun:
    (row,) = _rows(folder / "summary.parquet")
    return PortfolioRun(folder, row["portfolio"], row["as_of"], row["valid"], Summary.model_validate(row))


def _rows(path: Path) -> list[dict[str, Any]]:
    with path.open("rb") as file:
        rows: list[dict[str, Any]] = pq.ParquetFile(file).read(use_threads=False).to_pylist()
    return rows
