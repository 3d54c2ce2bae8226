"""The Prefect flow that runs a sweep: a readout of every running experiment in a folder of specs."""

from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from prefect import Flow, State, flow, get_run_logger
from prefect.client.schemas.objects import FlowRun

from liftsift.cache import open_cache
from liftsift.errors import InputError, LiftsiftError, explain_error
from liftsift.flows.interaction_stages import find_interactions, publish_interactions
from liftsift.flows.readout import readout_flow
from liftsift.flows.runtime.launch_flow import with_run_name
from liftsift.flows.runtime.prefect_tasks import as_task, forward_logs_to_prefect
from liftsift.flows.runtime.secrets_and_events import make_prefect_channels
from liftsift.flows.runtime.stale_runs import KILLED_REASON, get_output_folder, handle_stale_runs, mark_crashed
from liftsift.flows.serving.operator_alerts import OperatorAlerts, send_heartbeat, set_environment_variable
from liftsift.flows.serving.pending_alerts import PendingAlertSender
from liftsift.flows.serving.spec_folder import find_experiment_status, read_spec_folder
from liftsift.formatting import join_names
from liftsift.tasks.alert import find_recipients, report_failure
from liftsift.tasks.alert.recipients import OPERATOR_VARIABLE
from liftsift.tasks.ingest import announce_columns
from liftsift.tasks.publish.store.prune_runs import prune
from liftsift.tasks.publish.store.run_folders import find_previous_run, run_name_at


def report_crash(flow: "Flow[..., Any] | None", flow_run: FlowRun, state: State[Any] | None) -> None:
    """Alert the operator, and each experiment that missed its readout, that a deployed sweep was killed.

    Prefect does not call the crash hooks of the readouts within a sweep, so this hook alerts on their behalf.
    """
    parameters, out = flow_run.parameters, get_output_folder(flow_run)
    if flow_run.deployment_id and parameters.get("alerts", True):
        # Run names start with their time, so they sort by it.
        sweep_start = run_name_at(flow_run.start_time or datetime.now(UTC))
        with set_environment_variable(OPERATOR_VARIABLE, parameters.get("operator")), suppress(InputError):
            channels = make_prefect_channels(unattended=True)
            OperatorAlerts(out, channels).report_failure(
                f"The sweep over all running experiments did not finish: {KILLED_REASON}"
            )
            for spec in read_spec_folder(Path(parameters["folder"]).expanduser()).valid.values():
                if find_experiment_status(spec, out) != "running":
                    continue
                latest_run = find_previous_run(out, spec.name)
                if latest_run is None or latest_run < sweep_start:
                    reason = "the sweep that should have run it was stopped or killed."
                    report_failure(find_recipients(spec, out, channels), out, reason)
    mark_crashed(flow_run)


@flow(name="liftsift-sweep", persist_result=False, on_crashed=[report_crash])
@handle_stale_runs(report_crash)
def sweep_flow(
    folder: str | Path,
    out: str | Path = "readouts",
    as_of: str | datetime | date | None = None,
    memory_limit: str | None = None,
    alerts: bool = True,
    operator: str | None = None,
    heartbeat: str | None = None,
    keep: int | None = None,
    cache: bool = True,
    interactions: bool = True,
) -> list[Path]:
    """Publish a readout of every running experiment in a folder of specs, then send any alerts that are pending.

    An experiment is running from its `start` until it has had its final analysis after its `end`. All are read out
    as of one time, and a source that they share is fetched and parsed once.

    Args:
        folder: The folder of specs.
        out: The folder to publish in.
        as_of: Ignore rows after this time. A date includes the whole of that day. The default is now.
        memory_limit: Spill to disk beyond about this much memory, such as "2GB".
        alerts: Whether to send alerts. If not, a later run sends those that still apply.
        operator: Apprise addresses, separated by spaces, that get alerts about the sweep itself and alerts that
            nobody else would get. The default is the environment variable LIFTSIFT_OPERATOR.
        heartbeat: A URL to fetch at the end of the sweep, for a monitor that notices when sweeps stop. The default is
            the environment variable LIFTSIFT_HEARTBEAT.
        keep: How many interim runs of each experiment to keep. Older ones are deleted. The default is to keep all.
        cache: Whether to reuse parsed sources and results from earlier runs, as far as they are unchanged.
        interactions: Whether to test the running experiments for interactions with all that overlap them.

    Returns:
        The folder of each published run, in the order of the specs' file names.

    Raises:
        InputError: The folder of specs does not exist, or `keep` is negative.
        LiftsiftError: A spec has an error, or its readout failed. This is raised after all the others have run.

    Example:
        >>> from pathlib import Path
        >>> import pandas as pd
        >>> from liftsift.flows.sweep import sweep_flow
        >>> Path("specs").mkdir()
        >>> users = pd.DataFrame({"arm": ["old", "new"] * 500, "minutes": [n % 17 + n % 2 for n in range(1000)]})
        >>> users.to_csv("specs/users.csv", index=False)
        >>> _ = Path("specs/player.yaml").write_text('''
        ... units: {path: users.csv, variant: arm}
        ... control: old
        ... metrics: {minutes: {column: minutes}}
        ... ''')
        >>> [run_folder.parent.name for run_folder in sweep_flow("specs", out="readouts")]
        ['player']
    """
    out = Path(out).expanduser()
    with set_environment_variable(OPERATOR_VARIABLE, operator), forward_logs_to_prefect():
        channels = make_prefect_channels(unattended=True)
        operator_alerts = OperatorAlerts(out, channels if alerts else replace(channels, operator=[], unattended=False))
        try:
            specs = read_spec_folder(Path(folder).expanduser())
            now = datetime.now(UTC)
            running = {
                path: spec for path, spec in specs.valid.items() if find_experiment_status(spec, out, now) == "running"
            }
            with open_cache(out, enabled=cache, shared=True) as source_cache:
                announce_columns(source_cache, running.values())
                if interactions and running:
                    search = as_task("interactions", find_interactions)(
                        list(specs.valid.values()),
                        as_of or now,
                        cache=source_cache,
                        memory_limit=memory_limit,
                        only=[spec.name for spec in running.values()],
                    )
                    publish_interactions(out, search)
                states = {
                    path: with_run_name(readout_flow, path.stem)(
                        str(path), str(out), as_of or now, memory_limit, alerts, cache, return_state=True
                    )
                    for path in running
                }
            if alerts:
                PendingAlertSender(out, channels).send_all(specs)
                operator_alerts.report_recovery()
            if keep is not None and out.is_dir():
                prune(out, keep)
        except Exception as error:
            operator_alerts.report_failure(f"The sweep over all running experiments failed: {explain_error(error)}")
            raise
        send_heartbeat(heartbeat, channels)
    for message in specs.errors.values():
        get_run_logger().error("%s", message)
    failed_paths = {*specs.errors, *(path for path, state in states.items() if not state.is_completed())}
    if failed_paths:
        names = join_names(sorted(path.name for path in failed_paths), most=50)
        raise LiftsiftError(f"The readout failed for {names}. The log of this sweep has the errors.")
    return [state.result() for state in states.values()]
