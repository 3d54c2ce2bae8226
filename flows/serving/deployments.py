"""Keeps one Prefect deployment in step with each spec in a folder, and executes the deployments' runs."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.types.entrypoint import EntrypointType

from liftsift.cache import users_cache
from liftsift.errors import InputError
from liftsift.flows.readout import readout_flow, report_crash
from liftsift.flows.runtime.stale_runs import find_orphaned_runs
from liftsift.flows.serving.overdue_runs import are_stalled, make_up_missed_run
from liftsift.flows.serving.spec_folder import find_experiment_status, read_spec_folder
from liftsift.formatting import quote
from liftsift.spec import Spec
from liftsift.tasks.ingest import announce_columns
from liftsift.tasks.publish.store.run_folders import folder_name

log = logging.getLogger(__name__)

POLL_SECONDS = 5
# A deployment is reported to the health check once Prefect has rejected it this many times in a row.
REJECTIONS_BEFORE_ALERT = 3
STALLED_MESSAGE = (
    "Scheduled readouts are due, but do not start. Earlier runs may be stuck: stop them, or set --run-timeout."
)

HealthCheck = Callable[[bool, list[str]], None]
"""Takes whether the runner has polled Prefect recently, and a message for each problem with the deployments.

It can raise an error to stop the runner.
"""


@dataclass(frozen=True)
class DeploymentPlan:
    """The deployment that an experiment should have."""

    spec_path: Path
    cron: str | None
    """With None, runs start only by hand."""
    timezone: str
    description: str
    """What to log about the experiment's schedule. It follows the experiment's name in a sentence."""


class SpecFolderWatcher:
    """Creates and updates a runner's deployments as the specs in a folder change."""

    def __init__(self, runner: Runner, folder: Path, flow_parameters: dict[str, Any]) -> None:
        self._runner, self._folder, self._flow_parameters = runner, folder, flow_parameters
        self._rejection_counts: dict[str, int] = {}  # By message.
        self._deployed: dict[str, DeploymentPlan] = {}  # By experiment name.
        self._ids: dict[str, UUID] = {}
        self._logged_problems: set[str] = set()

    async def watch(self, check_health: HealthCheck) -> None:
        """Run the health check and update the deployments every few seconds, forever. Log each new problem once."""
        while True:
            last_poll = self._runner.last_polled
            has_polled = bool(last_poll and (datetime.now(UTC) - last_poll).total_seconds() < 4 * POLL_SECONDS)
            failures = [text for text, count in self._rejection_counts.items() if count >= REJECTIONS_BEFORE_ALERT]
            # A server that does not answer is reported as such.
            with suppress(httpx.HTTPError, TimeoutError):
                if has_polled and await asyncio.wait_for(are_stalled([*self._ids.values()]), POLL_SECONDS):
                    failures.append(STALLED_MESSAGE)
            await asyncio.to_thread(check_health, has_polled, failures)
            problems = await self._update_deployments()
            for problem in sorted(problems - self._logged_problems):
                log.warning("%s", problem)
            self._logged_problems = problems
            await asyncio.sleep(POLL_SECONDS)

    async def _update_deployments(self) -> set[str]:
        """Deploy each experiment whose plan is new or has changed. Return a message for each current problem."""
        try:
            plans, problems = await asyncio.to_thread(self._plan_deployments)
        except (InputError, OSError) as error:
            return {str(error)}
        previous_counts, self._rejection_counts = self._rejection_counts, {}
        for name, plan in plans.items():
            try:
                if plan != self._deployed.get(name) and not self._runner.stopping:
                    if name not in self._deployed:
                        await asyncio.to_thread(_report_orphaned_runs, name)
                    self._ids[name] = await self._runner.aadd_deployment(self._build_deployment(name, plan))
                    is_restart = plan.cron and name not in self._deployed
                    if is_restart and await make_up_missed_run(self._ids[name], str(plan.cron), plan.timezone):
                        log.info("Experiment %s missed a scheduled run, which is made up now.", quote(name))
                    self._deployed[name] = plan
                    log.info("Experiment %s %s.", quote(name), plan.description)
            except Exception as error:
                # An HTTP error's text contains the server's address, and perhaps its password.
                cause = type(error).__name__ if isinstance(error, httpx.HTTPError) else " ".join(str(error).split())
                message = (
                    f"{plan.spec_path}: Prefect did not accept this spec's deployment ({cause[:200]}). "
                    "liftsift will try again."
                )
                self._rejection_counts[message] = previous_counts.get(message, 0) + 1
        return problems | self._rejection_counts.keys()

    def _plan_deployments(self) -> tuple[dict[str, DeploymentPlan], set[str]]:
        """Return the plan for each experiment by name, and a message for each problem with the folder's specs.

        A spec that no longer loads keeps its schedule, so that its next run fails and sends an alert.
        """
        specs = read_spec_folder(self._folder)
        announce_columns(users_cache(Path(self._flow_parameters["out"])), specs.valid.values())
        unloadable_paths = specs.errors.keys() - specs.duplicates
        plans = {}
        for name, plan in self._deployed.items():
            if plan.spec_path in unloadable_paths:
                plans[name] = plan
            else:
                plans[name] = replace(plan, cron=None, description="is no longer scheduled, because its spec is gone")
        plans |= {spec.name: self._plan_deployment(path, spec) for path, spec in specs.valid.items()}
        if not plans and not specs.errors:
            return plans, {f"{self._folder}: this folder has no spec yet. Add a .yaml spec, and it will be picked up."}
        return plans, set(specs.errors.values())

    def _plan_deployment(self, path: Path, spec: Spec) -> DeploymentPlan:
        """Plan one experiment's deployment. It has the spec's schedule only while the experiment is running."""
        status = find_experiment_status(spec, Path(self._flow_parameters["out"]))
        if not spec.schedule:
            description = "has no `schedule`, so it runs only by hand"
        elif status == "waiting":
            description = f"will be scheduled once it starts, on {spec.start}"
        elif status == "running":
            description = f"runs on the schedule {spec.schedule} ({spec.timezone})"
        else:
            description = "has had its final analysis, so it is no longer scheduled"
        return DeploymentPlan(path, spec.schedule if status == "running" else None, spec.timezone, description)

    def _build_deployment(self, name: str, plan: DeploymentPlan) -> RunnerDeployment:
        schedules = []
        if plan.cron:
            cron = CronSchedule(cron=plan.cron, timezone=plan.timezone)
            schedules.append(DeploymentScheduleCreate(schedule=cron, active=True))
        return RunnerDeployment.from_flow(
            readout_flow,
            name=folder_name(name),
            schedules=schedules,
            parameters={"spec": str(plan.spec_path), **self._flow_parameters},
            tags=["liftsift"],
            entrypoint_type=EntrypointType.MODULE_PATH,
        )


def _report_orphaned_runs(experiment: str) -> None:
    """Report as crashed the experiment's runs that were in progress when an earlier `serve` was killed."""
    with suppress(ObjectNotFound), get_client(sync_client=True) as client:
        deployment = client.read_deployment_by_name(f"{readout_flow.name}/{folder_name(experiment)}")
        for orphan in find_orphaned_runs(deployment.id, at_startup=True):
            report_crash(None, orphan, None)


async def serve_deployments(
    folder: Path, out: Path, check_health: HealthCheck, *, max_concurrent_runs: int, memory_limit: str | None
) -> None:
    """Deploy the specs in a folder and execute their runs, until stopped or until the health check raises an error.

    Stopping pauses the deployments, so that no runs pile up. An error leaves them active.
    """
    runner = Runner(name="liftsift", limit=max_concurrent_runs, query_seconds=POLL_SECONDS, prefetch_seconds=0)
    watcher = SpecFolderWatcher(runner, folder, {"out": str(out.absolute()), "memory_limit": memory_limit})
    watcher_task, runner_task = asyncio.create_task(watcher.watch(check_health)), asyncio.current_task()
    assert runner_task

    def stop_runner_if_failed(task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            runner.pause_on_shutdown = False
            runner_task.cancel()

    watcher_task.add_done_callback(stop_runner_if_failed)
    try:
        await runner.start()
    except Exception:
        # After a request to stop, a failure to pause the deployments must not cause a restart.
        if not runner.stopping:
            raise
    finally:
        # If the watcher has already ended, it failed, and this raises its error.
        if not watcher_task.cancel():
            watcher_task.result()
