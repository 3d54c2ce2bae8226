"""A readout of every running experiment in a folder, as a Prefect flow."""

from datetime import date, datetime
from pathlib import Path

from prefect import flow, get_run_logger

from liftsift.errors import LiftsiftError
from liftsift.flows.readout import readout_flow
from liftsift.flows.runtime.launch import named
from liftsift.flows.serving.folder import read_folder, stage_of
from liftsift.formats import listing
from liftsift.tasks.ingest.connectors.shelf import sharing_downloads


@flow(name="liftsift-sweep", persist_result=False)
def sweep_flow(
    folder: str | Path,
    out: str | Path = "readouts",
    as_of: str | datetime | date | None = None,
    memory_limit: str | None = None,
    alerts: bool = True,
) -> list[Path]:
    """Read out each spec that has started and not finished. One that fails fails the sweep, after the rest have run."""
    specs, out = read_folder(Path(folder).expanduser()), Path(out).expanduser()
    # A broken spec is run too, so that it fails where its alerts can say so.
    due = [path for path, spec in specs.sound.items() if stage_of(spec, out) == "running"]
    with sharing_downloads():
        states = {
            path: named(readout_flow, path.stem)(str(path), str(out), as_of, memory_limit, alerts, return_state=True)
            for path in (*due, *(path for path in specs.broken if path not in specs.namesakes))
        }
    for problem in specs.broken.values():
        get_run_logger().error("%s", problem)
    if failed := {*specs.broken, *(path for path, state in states.items() if not state.is_completed())}:
        raise LiftsiftError(f"These specs failed: {listing(sorted(path.name for path in failed), most=50)}.")
    return [state.result() for state in states.values()]
