"""Serving a folder: a Prefect deployment for each spec, kept in step with the files, and a runner for their runs."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import httpx
from prefect import get_client
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.types.entrypoint import EntrypointType

from liftsift.errors import InputError
from liftsift.flows.readout import readout_flow, report_crash
from liftsift.flows.runtime.stale_runs import orphans
from liftsift.flows.serving.spec_folder import read_folder, stage_of
from liftsift.formatting import quoted
from liftsift.spec import Spec
from liftsift.tasks.publish.store.run_folders import folder_name

log = logging.getLogger(__name__)

WATCH_SECONDS, MOST_REFUSALS = 5, 3

Look = Callable[[bool, list[str]], None]
"""Is told whether the runner has lately asked for runs, and what Prefect keeps refusing. It may raise an error."""


@dataclass(frozen=True)
class Served:
    """A deployment as it should be. With no `cron`, runs start only by hand."""

    path: Path
    cron: str | None
    timezone: str
    status: str


class Watcher:
    def __init__(self, runner: Runner, folder: Path, parameters: dict[str, Any]) -> None:
        self._runner, self._folder, self._parameters = runner, folder, parameters
        self._refusals: dict[str, int] = {}
        self._served: dict[str, Served] = {}
        self._problems: set[str] = set()

    async def watch(self, look: Look) -> None:
        while True:
            polled = self._runner.last_polled
            has_polled = bool(polled and (datetime.now(UTC) - polled).total_seconds() < 4 * WATCH_SECONDS)
            await asyncio.to_thread(
                look, has_polled, [each for each, n in self._refusals.items() if n >= MOST_REFUSALS]
            )
            problems = await self._synchronise()
            for problem in sorted(problems - self._problems):
                log.warning("%s", problem)
            self._problems = problems
            await asyncio.sleep(WATCH_SECONDS)

    async def _synchronise(self) -> set[str]:
        try:
            wanted, problems = await asyncio.to_thread(self._wanted)
        except (InputError, OSError) as error:
            return {str(error)}
        before, self._refusals = self._refusals, {}
        for name, served in wanted.items():
            try:
                if served != self._served.get(name) and not self._runner.stopping:
                    if name not in self._served:
                        await asyncio.to_thread(_end_orphans, name)
                    await self._runner.aadd_deployment(self._deployment(name, served))
                    self._served[name] = served
                    log.info("%s: %s", quoted(name), served.status)
            except Exception as error:
                # An HTTP error's text holds the server's address, and perhaps its password.
                cause = type(error).__name__ if isinstance(error, httpx.HTTPError) else " ".join(str(error).split())
                refusal = f"{served.path}: Prefect did not take the deployment ({cause[:200]}). Trying again."
                self._refusals[refusal] = before.get(refusal, 0) + 1
        return problems | self._refusals.keys()

    def _wanted(self) -> tuple[dict[str, Served], set[str]]:
        """A spec that breaks keeps its schedule, so that its next run fails and says so."""
        specs = read_folder(self._folder)
        kept = specs.broken.keys() - specs.namesakes
        wanted = {
            name: served if served.path in kept else replace(served, cron=None, status="its spec is gone, so it stops")
            for name, served in self._served.items()
        }
        wanted |= {spec.name: self._plan(path, spec) for path, spec in specs.sound.items()}
        return wanted, set(specs.broken.values()) or (set() if wanted else {f"{self._folder}: there is no spec yet."})

    def _plan(self, path: Path, spec: Spec) -> Served:
        stage = stage_of(spec, Path(self._parameters["out"]))
        status = {
            "waiting": f"waits for its start, {spec.start}",
            "running": f"runs on the schedule {spec.schedule} ({spec.timezone})",
            "finished": "has had its final look, so it is no longer scheduled",
        }[stage]
        cron = spec.schedule if stage == "running" else None
        return Served(
            path, cron, spec.timezone, status if spec.schedule else "has no schedule, so it runs only by hand"
        )

    def _deployment(self, name: str, served: Served) -> RunnerDeployment:
        crons = [CronSchedule(cron=served.cron, timezone=served.timezone)] if served.cron else []
        return RunnerDeployment.from_flow(
            readout_flow,
            name=folder_name(name),
            schedules=[DeploymentScheduleCreate(schedule=cron, active=True) for cron in crons],
            parameters={"spec": str(served.path), **self._parameters},
            tags=["liftsift"],
            entrypoint_type=EntrypointType.MODULE_PATH,
        )


def _end_orphans(name: str) -> None:
    """The runs that an earlier `serve` had under way when it was killed."""
    with suppress(ObjectNotFound), get_client(sync_client=True) as client:
        deployment = client.read_deployment_by_name(f"{readout_flow.name}/{folder_name(name)}")
        for orphan in orphans(deployment.id, at_start=True):
            report_crash(None, orphan, None)


async def serve_deployments(folder: Path, out: Path, look: Look, *, limit: int, memory_limit: str | None) -> None:
    """Serve until stopped. The deployments are then paused, so that no runs pile up."""
    runner = Runner(name="liftsift", limit=limit, query_seconds=WATCH_SECONDS, prefetch_seconds=0)
    watcher = Watcher(runner, folder, {"out": str(out.absolute()), "memory_limit": memory_limit})
    watching, running = asyncio.create_task(watcher.watch(look)), asyncio.current_task()
    assert running

    def give_up(task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            runner.pause_on_shutdown = False
            running.cancel()

    watching.add_done_callback(give_up)
    try:
        await runner.start()
    except Exception:
        # To be unable to pause the deployments is no reason to go on after being told to stop.
        if not runner.stopping:
            raise
    finally:
        if not watching.cancel():
            watching.result()
