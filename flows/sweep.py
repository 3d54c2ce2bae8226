"""A readout of every running experiment in a folder, as a Prefect flow."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from prefect import Flow, State, flow, get_run_logger
from prefect.client.schemas.objects import FlowRun

from liftsift.errors import InputError, LiftsiftError, explanation
from liftsift.flows.readout import readout_flow
from liftsift.flows.runtime.alert_channels import flow_channels
from liftsift.flows.runtime.launch_flow import named
from liftsift.flows.runtime.prefect_tasks import logs_forwarded
from liftsift.flows.runtime.stale_runs import KILLED, end_crashed, out_of, tidily
from liftsift.flows.serving.operator_alerts import Operator, beat, telling
from liftsift.flows.serving.pending_alerts import Courier
from liftsift.flows.serving.spec_folder import read_folder, stage_of
from liftsift.formatting import listing
from liftsift.results.run_history import run_names
from liftsift.tasks.alert import audience_of, report_failure
from liftsift.tasks.ingest.connectors.download_cache import sharing_downloads
from liftsift.tasks.publish.store.prune_runs import prune
from liftsift.tasks.publish.store.run_folders import folder_name, run_name_at


def report_crash(flow: "Flow[..., Any] | None", flow_run: FlowRun, state: State[Any] | None) -> None:
    """Prefect calls no hook of the readouts within a sweep. Each experiment that went without one is told."""
    given, out = flow_run.parameters, out_of(flow_run)
    if flow_run.deployment_id and given.get("alerts", True):
        began = run_name_at(flow_run.start_time or datetime.now(UTC))
        with telling(given.get("operator")), suppress(InputError):
            channels = flow_channels(unattended=True)
            Operator(out, channels).failed(f"The sweep did not finish: {KILLED}")
            for spec in read_folder(Path(given["folder"]).expanduser()).sound.values():
                if stage_of(spec, out) == "running" and run_names(out / folder_name(spec.name))[:1] < [began]:
                    report_failure(audience_of(spec, out, channels), out, "the sweep was stopped or killed.")
    end_crashed(flow_run)


@flow(name="liftsift-sweep", persist_result=False, on_crashed=[report_crash])
@tidily(report_crash)
def sweep_flow(
    folder: str | Path,
    out: str | Path = "readouts",
    as_of: str | datetime | date | None = None,
    memory_limit: str | None = None,
    alerts: bool = True,
    operator: str | None = None,
    heartbeat: str | None = None,
    keep: int | None = None,
) -> list[Path]:
    """Read out each spec that has started and not finished, and send every alert that is owed.

    One that fails fails the sweep, after the rest have run.
    """
    out = Path(out).expanduser()
    with telling(operator), logs_forwarded():
        channels = flow_channels(unattended=True)
        service = Operator(out, channels if alerts else replace(channels, operator=[], unattended=False))
        try:
            specs = read_folder(Path(folder).expanduser())
            with sharing_downloads():
                states = {
                    path: named(readout_flow, path.stem)(
                        str(path), str(out), as_of, memory_limit, alerts, return_state=True
                    )
                    for path, spec in specs.sound.items()
                    if stage_of(spec, out) == "running"
                }
            if alerts:
                Courier(out, channels).go_round(specs)
                service.recovered()
            if keep is not None and out.is_dir():
                prune(out, keep)
        except Exception as error:
            service.failed(f"The sweep failed: {explanation(error)}")
            raise
        beat(heartbeat, channels)
    for problem in specs.broken.values():
        get_run_logger().error("%s", problem)
    if failed := {*specs.broken, *(path for path, state in states.items() if not state.is_completed())}:
        raise LiftsiftError(f"These specs failed: {listing(sorted(path.name for path in failed), most=50)}.")
    return [state.result() for state in states.values()]
