"""A readout as a Prefect flow."""

from datetime import date, datetime
from pathlib import Path
from typing import Any

from prefect import flow

from liftsift.flows.artifacts import create_artifact
from liftsift.flows.as_tasks import as_task
from liftsift.flows.stages import compute_and_publish
from liftsift.spec import load_spec
from liftsift.tasks.publish import REPORT_FILE, as_markdown


@flow(name="liftsift-readout", persist_result=False)
def readout_flow(
    spec: str | Path | dict[str, Any],
    out: str | Path = "readouts",
    as_of: str | datetime | date | None = None,
    memory_limit: str | None = None,
) -> Path:
    """Read out one experiment, publish it under `out`, and return the run's folder.

    Data that fails validation still completes the flow: the published readout says that it is invalid.
    """
    loaded = as_task("load-spec", load_spec)(spec)
    results, folder = compute_and_publish(loaded, as_of, Path(out).expanduser(), memory_limit=memory_limit, run=as_task)
    as_task("create-artifact", create_artifact)(as_markdown(results, folder.absolute() / REPORT_FILE), folder)
    return folder
