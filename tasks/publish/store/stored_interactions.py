"""Keep each experiment's latest interactions, and add them to its readouts."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from liftsift.errors import InputError
from liftsift.results import Results
from liftsift.results.interactions import FORMAT_VERSION, INTERACTIONS_FILE, Interaction, StoredInteractions
from liftsift.results.run_history import records_folder
from liftsift.results.versioned_files import read_stored
from liftsift.tasks.publish.store.run_folders import folder_name, replace_file


def store_interactions(out: Path, rows: list[Interaction], searched: Mapping[str, datetime]) -> None:
    """Replace the stored rows of each experiment that was searched, which is given with its as-of time."""
    by_experiment: dict[str, list[Interaction]] = {name: [] for name in searched}
    for row in rows:
        for name in by_experiment.keys() & {row.experiment, row.other}:
            by_experiment[name].append(row.seen_from(name))
    for name, own in by_experiment.items():
        file = records_folder(out / folder_name(name)) / INTERACTIONS_FILE
        if own or file.exists():
            replace_file(file, StoredInteractions(as_of=searched[name], rows=own).model_dump_json().encode())


def read_interactions(out: Path, results: Results) -> list[Interaction]:
    """Return the stored rows for a readout, unless they use later data than it does. The next search replaces them."""
    with suppress(InputError):
        file = records_folder(out / folder_name(results.experiment)) / INTERACTIONS_FILE
        stored = read_stored(StoredInteractions, file, "a record of interactions", FORMAT_VERSION)
        if stored.as_of <= results.as_of:
            return stored.rows
    return []
