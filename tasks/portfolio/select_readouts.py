"""Choose the readout that stands for each experiment in an output folder, within a portfolio's dates and tags."""

from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path

from liftsift.results import RESULTS_FILE, Results, read_results
from liftsift.results.recorded_decisions import RecordedDecision, read_decisions
from liftsift.results.run_history import read_complete_history, run_names
from liftsift.spec.portfolio import PortfolioSpec


@dataclass(frozen=True)
class StoredExperiment:
    """An experiment's latest final readout, or else the one that it was decided on, or else its latest."""

    results: Results
    decision: RecordedDecision | None = None
    file: Path = Path(RESULTS_FILE)

    @property
    def is_final(self) -> bool:
        return self.results.look == "final"

    @property
    def is_holdout(self) -> bool:
        return bool(self.results.spec.get("holdout"))

    @property
    def last_day(self) -> date:
        """The last day that the readout covers."""
        end, as_of = self.results.spec.get("end"), self.results.as_of.date()
        return min(date.fromisoformat(end[:10]), as_of) if end else as_of

    def matches(self, spec: PortfolioSpec) -> bool:
        """Return whether it has one of the tags, and ended between the dates. A holdout need only overlap them."""
        if spec.tags and not set(spec.tags) & set(self.results.spec.get("tags", ())):
            return False
        day = self.last_day
        if self.is_holdout:
            day = date.fromisoformat(self.results.spec.get("start", date.min.isoformat())[:10])
        return self.last_day >= _day(spec.since or date.min) and day <= _day(spec.until or date.max)


def read_experiments(out: Path) -> list[StoredExperiment]:
    """Return every experiment in order of name, or raise InputError if a run or a decision is damaged."""
    experiments = []
    for folder in (out / name for name in run_names(out)):
        if runs := read_complete_history(folder):
            decision = next(reversed(read_decisions(folder)), None)
            finals = [run for run in runs if run.look == "final"]
            run = (finals or [run for run in runs if decision and run.name == decision.run] or runs)[0]
            file = folder / run.name / RESULTS_FILE
            experiments.append(StoredExperiment(read_results(file), decision, file))
    return sorted(experiments, key=lambda experiment: experiment.results.experiment)


def _day(value: date) -> date:
    return value.date() if isinstance(value, datetime) else value
