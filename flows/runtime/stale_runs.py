"""Keeping Prefect's record true: a run that was killed ends, and of several late runs one is enough."""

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

from liftsift.temp_folders import is_held

P = ParamSpec("P")
T = TypeVar("T")

# A run takes its lock as it starts. One that is started by hand counts as late after the same time.
GRACE = timedelta(minutes=1)
UNFINISHED = ("PENDING", "RUNNING", "CANCELLING")
SKIPPED = "It was late, and another run does its work."
KILLED = "its process was stopped or killed."


def tidily(on_crash: Callable[[None, FlowRun, None], None]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a flow's function. A deployed run of it first deals with its deployment's orphans and late runs."""

    def decorate(work: Callable[P, T]) -> Callable[P, T]:
        @wraps(work)
        def flow(*args: P.args, **kwargs: P.kwargs) -> T:
            run = context.flow_run if (context := FlowRunContext.get()) else None
            if not (run and run.deployment_id):
                return work(*args, **kwargs)
            with _alive(run):
                for orphan in orphans(run.deployment_id):
                    on_crash(None, orphan, None)
                if _is_needless(run):
                    _skip(run)
                    # To return a cancelled state would count as an error.
                    raise Abort(SKIPPED)
                return work(*args, **kwargs)

        return flow

    return decorate


def out_of(run: FlowRun) -> Path:
    return Path(run.parameters.get("out", "readouts")).expanduser()


def orphans(deployment: UUID, *, at_start: bool = False) -> list[FlowRun]:
    """The runs that no process is working on. `at_start` of the only runner, none can be on its way."""
    states, before = UNFINISHED if at_start else ("RUNNING",), datetime.now(UTC) - GRACE * (not at_start)
    runs = _runs(deployment_id={"any_": [deployment]}, state={"type": {"any_": states}})
    return [run for run in runs if run.state and run.state.timestamp < before and not _lives(run)]


def end_crashed(run: FlowRun) -> None:
    """The run, its tasks, and the flows within it."""
    for child in _runs(parent_flow_run_id={"any_": [run.id]}, state={"type": {"any_": UNFINISHED}}):
        end_crashed(child)
    tasks = TaskRunFilter.model_validate({"flow_run_id": {"any_": [run.id]}, "state": {"type": {"any_": UNFINISHED}}})
    with get_client(sync_client=True) as client:
        for task in client.read_task_runs(task_run_filter=tasks):
            client.set_task_run_state(task.id, Crashed(message=KILLED.capitalize()), force=True)
        if not ((state := client.read_flow_run(run.id).state) and state.is_final()):
            client.set_flow_run_state(run.id, Crashed(message=KILLED.capitalize()), force=True)
    _forget(run)


@contextmanager
def _alive(run: FlowRun) -> Iterator[None]:
    """Hold a lock, by which any other process can tell that this run lives."""
    with ExitStack() as stack:
        with suppress(OSError):
            _lock(run).parent.mkdir(parents=True, exist_ok=True)
            stack.callback(_forget, run)
            stack.enter_context(FileLock(_lock(run)))
        yield


def _is_needless(run: FlowRun) -> bool:
    """Whether a like run began since this one fell due. If not, this one does the work of all that are late."""
    now, due = datetime.now(UTC), run.expected_start_time
    if not (due and run.start_time):
        return False

    def alike(**conditions: Any) -> list[FlowRun]:
        found = _runs(deployment_id={"any_": [run.deployment_id]}, id={"not_any_": [run.id]}, **conditions)
        return [each for each in found if each.parameters == run.parameters]

    began = {"after_": due, "before_": run.start_time}
    others = alike(start_time=began, state={"type": {"any_": ["RUNNING", "COMPLETED"]}}) if _is_late(run, now) else []
    if any((each.start_time, each.id) < (run.start_time, run.id) for each in others):
        return True
    waiting = {"expected_start_time": {"before_": now}, "state": {"type": {"any_": ["SCHEDULED"]}}}
    while late := [each for each in alike(**waiting) if _is_late(each, now)]:
        for each in late:
            _skip(each)
    return False


def _skip(run: FlowRun) -> None:
    with get_client(sync_client=True) as client:
        client.set_flow_run_state(run.id, Cancelled(name="Skipped", message=SKIPPED), force=True)


def _is_late(run: FlowRun, now: datetime) -> bool:
    return run.auto_scheduled or (run.expected_start_time or now) < now - GRACE


def _runs(**conditions: Any) -> list[FlowRun]:
    with get_client(sync_client=True) as client:
        return client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(conditions))


def _lock(run: FlowRun) -> Path:
    return out_of(run) / f".run-{run.id}.lock"


def _lives(run: FlowRun) -> bool:
    try:
        return _lock(run).exists() and is_held(_lock(run))
    except OSError:
        return True


def _forget(run: FlowRun) -> None:
    with suppress(OSError):
        _lock(run).unlink()
