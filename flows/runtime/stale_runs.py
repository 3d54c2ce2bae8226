"""Cleans up a deployment's stale Prefect runs.

An orphaned run, whose process was killed, is marked as crashed. When several runs are late, one does the work and the
others are skipped. Each live run holds a lock file in the output folder, which is how an orphan is recognised.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar
from uuid import UUID

from filelock import FileLock
from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.context import FlowRunContext
from prefect.exceptions import Abort
from prefect.states import Cancelled, Crashed

from liftsift.flows.runtime.run_timeout import exit_at_timeout
from liftsift.temp_folders import is_locked

P = ParamSpec("P")
T = TypeVar("T")

# How long a starting run has to take its lock, and how long a manually started run can wait before it counts as late.
GRACE_PERIOD = timedelta(minutes=1)
UNFINISHED_STATES = ("PENDING", "RUNNING", "CANCELLING")
SKIPPED_MESSAGE = "This run was skipped because it was late, and another run is doing the same work."
KILLED_REASON = "its process was stopped or killed, or ran out of time."


def handle_stale_runs(on_crash: Callable[[None, FlowRun, None], None]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorate a flow's function so that a deployed run first cleans up its deployment's orphaned and late runs.

    `on_crash` is the flow's crash hook, and is called for each orphan, with None for the flow and the state.
    The run skips itself if it is redundant.
    """

    def decorate(flow_function: Callable[P, T]) -> Callable[P, T]:
        @wraps(flow_function)
        def clean_up_then_run(*args: P.args, **kwargs: P.kwargs) -> T:
            context = FlowRunContext.get()
            run = context.flow_run if context else None
            if not (run and run.deployment_id):
                return flow_function(*args, **kwargs)
            with _hold_run_lock(run), exit_at_timeout():
                for orphan in find_orphaned_runs(run.deployment_id):
                    on_crash(None, orphan, None)
                now = datetime.now(UTC)
                if _is_redundant(run, now):
                    _mark_skipped(run)
                    # Returning a cancelled state would count as an error.
                    raise Abort(SKIPPED_MESSAGE)
                _skip_late_duplicates(run, now)
                return flow_function(*args, **kwargs)

        return clean_up_then_run

    return decorate


def get_output_folder(run: FlowRun) -> Path:
    return Path(run.parameters.get("out", "readouts")).expanduser()


def find_orphaned_runs(deployment_id: UUID, *, at_startup: bool = False) -> list[FlowRun]:
    """Return a deployment's runs that Prefect lists as in progress, but that no process is working on.

    `at_startup` means that the deployment's only runner has just started. No run can then be about to take its lock,
    so every unfinished run is considered, with no grace period.
    """
    now = datetime.now(UTC)
    states = UNFINISHED_STATES if at_startup else ("RUNNING",)
    cutoff = now if at_startup else now - GRACE_PERIOD
    runs = _read_flow_runs(deployment_id={"any_": [deployment_id]}, state={"type": {"any_": states}})
    return [run for run in runs if run.state and run.state.timestamp < cutoff and not _is_alive(run)]


def mark_crashed(run: FlowRun) -> None:
    """Mark a run as crashed in Prefect, along with its unfinished tasks and subflows."""
    is_unfinished = {"type": {"any_": UNFINISHED_STATES}}
    for subflow in _read_flow_runs(parent_flow_run_id={"any_": [run.id]}, state=is_unfinished):
        mark_crashed(subflow)
    unfinished_tasks = TaskRunFilter.model_validate({"flow_run_id": {"any_": [run.id]}, "state": is_unfinished})
    message = f"This run did not finish: {KILLED_REASON}"
    with get_client(sync_client=True) as client:
        for task in client.read_task_runs(task_run_filter=unfinished_tasks):
            client.set_task_run_state(task.id, Crashed(message=message), force=True)
        state = client.read_flow_run(run.id).state
        if not (state and state.is_final()):
            client.set_flow_run_state(run.id, Crashed(message=message), force=True)
    _remove_lock_file(run)


@contextmanager
def _hold_run_lock(run: FlowRun) -> Iterator[None]:
    """Hold the run's lock file while the block runs, so that other processes can tell that the run is alive."""
    with ExitStack() as stack:
        with suppress(OSError):
            _get_lock_file(run).parent.mkdir(parents=True, exist_ok=True)
            stack.callback(_remove_lock_file, run)
            stack.enter_context(FileLock(_get_lock_file(run)))
        yield


def _is_redundant(run: FlowRun, now: datetime) -> bool:
    """Return whether a run is late and a duplicate of it has started since it was due."""
    if not (run.expected_start_time and run.start_time and _is_late(run, now)):
        return False
    duplicates = _find_duplicates(
        run,
        start_time={"after_": run.expected_start_time, "before_": run.start_time},
        state={"type": {"any_": ["RUNNING", "COMPLETED"]}},
    )
    # The id breaks a tie, so that two runs that start together do not both skip.
    return any((other.start_time, other.id) < (run.start_time, run.id) for other in duplicates)


def _skip_late_duplicates(run: FlowRun, now: datetime) -> None:
    """Skip the late duplicates of a run that are still waiting to start, since this run does their work."""
    if not (run.expected_start_time and run.start_time):
        return
    is_overdue = {"expected_start_time": {"before_": now}, "state": {"type": {"any_": ["SCHEDULED"]}}}
    # The server returns one page of runs at a time, so ask until none is left.
    while late_runs := [other for other in _find_duplicates(run, **is_overdue) if _is_late(other, now)]:
        for late_run in late_runs:
            _mark_skipped(late_run)


def _find_duplicates(run: FlowRun, **conditions: Any) -> list[FlowRun]:
    """Return the other runs of the same deployment, with the same parameters, that meet the filter conditions."""
    others = _read_flow_runs(deployment_id={"any_": [run.deployment_id]}, id={"not_any_": [run.id]}, **conditions)
    return [other for other in others if other.parameters == run.parameters]


def _mark_skipped(run: FlowRun) -> None:
    with get_client(sync_client=True) as client:
        client.set_flow_run_state(run.id, Cancelled(name="Skipped", message=SKIPPED_MESSAGE), force=True)


def _is_late(run: FlowRun, now: datetime) -> bool:
    """Return whether a run that is due counts as late: at once if a schedule created it, else after a grace period."""
    return run.auto_scheduled or (run.expected_start_time or now) < now - GRACE_PERIOD


def _read_flow_runs(**conditions: Any) -> list[FlowRun]:
    """Return the flow runs that meet the conditions, which are fields of Prefect's `FlowRunFilter`."""
    with get_client(sync_client=True) as client:
        return client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(conditions))


def _get_lock_file(run: FlowRun) -> Path:
    """Return the file that a run keeps locked for as long as its process is alive."""
    return get_output_folder(run) / f".run-{run.id}.lock"


def _is_alive(run: FlowRun) -> bool:
    """Return whether a process holds the run's lock. If the lock cannot be inspected, assume that one does."""
    try:
        return _get_lock_file(run).exists() and is_locked(_get_lock_file(run))
    except OSError:
        return True


def _remove_lock_file(run: FlowRun) -> None:
    with suppress(OSError):
        _get_lock_file(run).unlink()
