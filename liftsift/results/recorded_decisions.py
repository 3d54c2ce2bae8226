"""The decisions that people recorded with `liftsift decide`. Each is a file of its own, which never changes."""

import datetime as dt
from pathlib import Path

from liftsift.results.run_history import records_folder
from liftsift.results.versioned_files import Record, read_stored

FORMAT_VERSION = 1
DECISION_FILE = "decision-{}.json"


class RecordedDecision(Record):
    """What a team decided to do about an experiment. A later decision supersedes it."""

    format_version: int = FORMAT_VERSION
    experiment: str
    ship: bool
    variant: str | None
    """The variant to ship, or None if none is."""
    why: str
    by: str
    at: dt.datetime
    run: str
    """The run that was the experiment's latest at the time. `look` and `verdict` are that run's."""
    look: str
    verdict: str
    """The verdict on the variant to ship or, if none is, the most favourable of the verdicts."""
    against_verdict: bool

    @property
    def action(self) -> str:
        return f"ship {self.variant}" if self.ship else "do not ship"


def read_decisions(folder: Path) -> list[RecordedDecision]:
    """Return the decisions on the experiment in a folder, the latest last. Raise InputError for a damaged one."""
    files = sorted(records_folder(folder).glob(DECISION_FILE.format("*")))
    decisions = [read_stored(RecordedDecision, file, "a recorded decision", FORMAT_VERSION) for file in files]
    return sorted(decisions, key=lambda decision: decision.at)
