"""Remove old interim runs from an output folder."""

from pathlib import Path

from liftsift.errors import InputError
from liftsift.results.alert_state import OUTBOX_FILE, AlertState, read_states
from liftsift.results.recorded_decisions import read_decisions
from liftsift.results.run_history import read_histories
from liftsift.tasks.publish.site import update_index
from liftsift.tasks.publish.store.run_folders import remove_run, require_output_folder


def find_prunable_runs(out: Path, keep: int) -> list[Path]:
    """Return each experiment's interim runs beyond its latest `keep`, but for those that an alert or a decision needs.

    Final analyses, portfolios and runs that cannot be read are never returned.
    """
    require_output_folder(out)
    if keep < 0:
        raise InputError(f"The number of runs to keep must be zero or more, not {keep}.")
    alert_states = read_states(out)
    prunable = []
    for folder, history in read_histories(out).items():
        old_runs = [run for run in history.runs if run.look == "interim"][keep:]
        if not old_runs:
            continue
        state = alert_states.get(old_runs[0].title) or AlertState(experiment=old_runs[0].title)
        try:
            needed = {alert.run for alert in state.pending} | {decision.run for decision in read_decisions(folder)}
        except InputError:
            continue  # A damaged decision could name any run.
        already_queued = set(state.runs)
        for run in reversed(old_runs):
            if run.name in needed:
                continue
            if run.name in already_queued or not (folder / run.name / OUTBOX_FILE).exists():
                prunable.append(folder / run.name)
    return prunable


def prune(out: Path, keep: int) -> list[Path]:
    """Remove the prunable runs, update the index, and return the removed folders."""
    runs = find_prunable_runs(out, keep)
    for run in runs:
        remove_run(run)
    if runs:
        update_index(out)
    return runs
