"""Removing old interim runs."""

from pathlib import Path

from liftsift.errors import InputError
from liftsift.results.alert_state import OUTBOX_FILE, AlertState, read_states
from liftsift.results.run_history import read_histories
from liftsift.tasks.publish.store.index_page import update_index
from liftsift.tasks.publish.store.run_folders import remove_run


def prunable(out: Path, keep: int) -> list[Path]:
    """Each experiment's interim runs beyond its latest `keep`, apart from those that an unsent alert needs.

    Final looks, portfolios, and runs that cannot be read all stay.
    """
    if not out.is_dir():
        raise InputError(f"{out}: there is no such folder. Name the one that holds the readouts.")
    if keep < 0:
        raise InputError(f"The number of runs to keep cannot be {keep}.")
    found, states = [], read_states(out)
    for folder, history in read_histories(out).items():
        if old := [run for run in history.runs if run.look == "interim"][keep:]:
            state = states.get(old[0].title) or AlertState(experiment=old[0].title)
            linked, taken = {each.run for each in state.pending}, set(state.runs)
            runs = (folder / run.name for run in reversed(old) if run.name not in linked)
            found += [run for run in runs if run.name in taken or not (run / OUTBOX_FILE).exists()]
    return found


def prune(out: Path, keep: int) -> list[Path]:
    runs = prunable(out, keep)
    for run in runs:
        remove_run(run)
    if runs:
        update_index(out)
    return runs
