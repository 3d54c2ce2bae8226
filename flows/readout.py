"""A readout as a Prefect flow."""

from datetime import date, datetime
from pathlib import Path
from typing import Any

from prefect import Flow, State, flow
from prefect.client.schemas.objects import FlowRun

from liftsift.flows.runtime.alert_channels import flow_channels
from liftsift.flows.runtime.artifacts import create_artifact
from liftsift.flows.runtime.prefect_tasks import as_task, logs_forwarded
from liftsift.flows.runtime.stale_runs import KILLED, end_crashed, out_of, tidily
from liftsift.flows.stages import compute_and_publish
from liftsift.spec import load_spec
from liftsift.tasks.alert import alerting_on_failure, audience_of, report_failure
from liftsift.tasks.publish import REPORT_FILE, as_markdown


def report_crash(flow: "Flow[..., Any] | None", flow_run: FlowRun, state: State[Any] | None) -> None:
    """A killed run cannot speak for itself, so the runner or worker that started it calls this, or the next run."""
    if flow_run.deployment_id:
        given, out = flow_run.parameters, out_of(flow_run)
        if given.get("alerts", True):
            report_failure(audience_of(given.get("spec"), out, flow_channels(unattended=True)), out, KILLED)
        end_crashed(flow_run)


@flow(name="liftsift-readout", persist_result=False, on_crashed=[report_crash])
@tidily(report_crash)
def readout_flow(
    spec: str | Path | dict[str, Any],
    out: str | Path = "readouts",
    as_of: str | datetime | date | None = None,
    memory_limit: str | None = None,
    alerts: bool = True,
    cache: bool = True,
) -> Path:
    """Read out one experiment, publish it under `out`, send its alerts, and return the run's folder.

    Data that fails validation still completes the flow: the published readout says that it is invalid.
    """
    out, channels = Path(out).expanduser(), flow_channels() if alerts else None
    with logs_forwarded(), alerting_on_failure(spec, out, channels):
        loaded = as_task("load-spec", load_spec)(spec)
        results, folder = compute_and_publish(
            loaded, as_of, out, memory_limit=memory_limit, cache=cache, channels=channels, run=as_task
        )
    as_task("create-artifact", create_artifact)(as_markdown(results, folder.absolute() / REPORT_FILE), folder)
    return folder
