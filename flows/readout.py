"""The Prefect flow that produces one experiment's readout."""

from datetime import date, datetime
from pathlib import Path
from typing import Any

from prefect import Flow, State, flow
from prefect.client.schemas.objects import FlowRun

from liftsift.flows.runtime.artifacts import create_artifact
from liftsift.flows.runtime.prefect_tasks import as_task, forward_logs_to_prefect
from liftsift.flows.runtime.secrets_and_events import make_prefect_channels
from liftsift.flows.runtime.stale_runs import KILLED_REASON, get_output_folder, handle_stale_runs, mark_crashed
from liftsift.flows.stages import compute_and_publish
from liftsift.spec import load_spec
from liftsift.tasks.alert import alert_on_failure, find_recipients, report_failure
from liftsift.tasks.publish import REPORT_FILE, as_markdown


def report_crash(flow: "Flow[..., Any] | None", flow_run: FlowRun, state: State[Any] | None) -> None:
    """Send a failure alert for a deployed readout whose process was killed, and mark its run as crashed.

    A killed run cannot do this itself, so the runner or worker that started it calls this hook, or the next run does.
    """
    if not flow_run.deployment_id:
        return
    parameters, out = flow_run.parameters, get_output_folder(flow_run)
    if parameters.get("alerts", True):
        recipients = find_recipients(parameters.get("spec"), out, make_prefect_channels(unattended=True))
        report_failure(recipients, out, KILLED_REASON)
    mark_crashed(flow_run)


@flow(name="liftsift-readout", persist_result=False, on_crashed=[report_crash])
@handle_stale_runs(report_crash)
def readout_flow(
    spec: str | Path | dict[str, Any],
    out: str | Path = "readouts",
    as_of: str | datetime | date | None = None,
    memory_limit: str | None = None,
    alerts: bool = True,
    cache: bool = True,
) -> Path:
    """Analyse one experiment, publish its report, and send its alerts.

    Data that fails a check still completes the flow, and the published readout says that it is invalid.

    Args:
        spec: The path of the experiment's spec, or the spec as a mapping. Prefect records a mapping as a parameter,
            so write any secret in it as a reference, such as `${SLACK_URL}`.
        out: The folder to publish in.
        as_of: Ignore rows after this time. A date includes the whole of that day. The default is now.
        memory_limit: Spill to disk beyond about this much memory, such as "2GB".
        alerts: Whether to send alerts. If not, a later run sends those that still apply.
        cache: Whether to reuse parsed sources and results from earlier runs, as far as they are unchanged.

    Returns:
        The folder of the published run, which holds report.html and results.json.

    Raises:
        InputError: The spec, a data source or the output folder cannot be used.
        LiftsiftError: A file or connection still fails after two retries, or the temporary folder is full.

    Example:
        >>> import pandas as pd
        >>> import liftsift
        >>> from liftsift.flows.readout import readout_flow
        >>> users = pd.DataFrame({"arm": ["old", "new"] * 500, "minutes": [n % 17 + n % 2 for n in range(1000)]})
        >>> users.to_csv("users.csv", index=False)
        >>> spec = {
        ...     "name": "player",
        ...     "units": {"path": "users.csv", "variant": "arm"},
        ...     "control": "old",
        ...     "metrics": {"minutes": {"column": "minutes"}},
        ... }
        >>> run_folder = readout_flow(spec, out="readouts")
        >>> liftsift.read_readout(run_folder).decisions["verdict"].tolist()
        ['ship']
    """
    out = Path(out).expanduser()
    channels = make_prefect_channels() if alerts else None
    with forward_logs_to_prefect(), alert_on_failure(spec, out, channels):
        loaded_spec = as_task("load-spec", load_spec)(spec)
        results, run_folder = compute_and_publish(
            loaded_spec, as_of, out, memory_limit=memory_limit, cache=cache, channels=channels, runner=as_task
        )
    summary = as_markdown(results, run_folder.absolute() / REPORT_FILE)
    as_task("create-artifact", create_artifact)(summary, run_folder)
    return run_folder
