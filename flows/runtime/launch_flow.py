"""Running a flow from a command: on the user's Prefect server if one is configured, else on an embedded one."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar
from urllib.parse import urlsplit
from uuid import UUID

from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from liftsift.errors import LiftsiftError
from liftsift.flows.runtime.embedded_server import embedded_server

if TYPE_CHECKING:
    from prefect import Flow

log = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

RECORDING_SECONDS = 30


def launch(
    kind: str,
    name: str,
    parameters: dict[str, Any],
    *,
    quiet: bool,
    look: Callable[[], object] = bool,
    guard: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Path:
    """Run the flow of this `kind`, and return the run's folder.

    `look` can refuse the input while a server starts. `guard` surrounds all that can fail before the flow does.
    """
    if quiet:
        filter_console(lambda record: False)
    if url := get_current_settings().api.url:
        with guard():
            require_reachable(url)
        return _run(kind, name, parameters)
    log.info("Starting an embedded Prefect server")
    with ExitStack() as stack:
        with guard():
            address = stack.enter_context(embedded_server())
            look()
            # These imports take seconds, which here overlap with the server's start.
            for module in ("great_expectations", f"liftsift.flows.{kind}"):
                import_module(module)
            url = address()
        with temporary_settings({PREFECT_API_URL: url}), _until_recorded():
            return _run(kind, name, parameters)


def _run(kind: str, name: str, parameters: dict[str, Any]) -> Path:
    flow = getattr(import_module(f"liftsift.flows.{kind}"), f"{kind}_flow")
    folder: Path = named(flow, name)(**parameters)
    return folder


def named(flow: "Flow[P, T]", name: str) -> "Flow[P, T]":
    # Prefect takes the name as a format string.
    return flow.with_options(flow_run_name=name.replace("{", "{{").replace("}", "}}"))


@contextmanager
def _until_recorded() -> Iterator[None]:
    """Task runs reach the server as events, some time after they end. Stopping it sooner would lose them."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    from liftsift.flows.runtime.prefect_tasks import started_tasks

    started: set[UUID] = set()
    token = started_tasks.set(started)
    try:
        yield
    finally:
        started_tasks.reset(token)
        EventsWorker.drain_all(timeout=RECORDING_SECONDS)
        APILogWorker.drain_all(timeout=RECORDING_SECONDS)
        if started and not _recorded(started):
            log.warning("Prefect has not recorded every task of this run. The readout does not depend on that.")


def _recorded(task_runs: set[UUID]) -> bool:
    import httpx
    from prefect import get_client
    from prefect.client.schemas.filters import TaskRunFilter, TaskRunFilterId

    wanted = TaskRunFilter(id=TaskRunFilterId(any_=list(task_runs)))
    deadline = time.monotonic() + RECORDING_SECONDS
    try:
        with get_client(sync_client=True) as client:
            while time.monotonic() < deadline:
                runs = client.read_task_runs(task_run_filter=wanted)
                if sum(bool(run.state and run.state.is_final()) for run in runs) == len(task_runs):
                    return True
                time.sleep(0.05)
    except httpx.HTTPError:
        pass
    return False


def require_reachable(url: str) -> None:
    from prefect import get_client

    try:
        get_client(sync_client=True).hello().raise_for_status()
    except Exception as error:
        # The address may hold a password, and so may the error's text.
        host = urlsplit(url).netloc.rpartition("@")[2]
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"refuses the request (HTTP {status})" if status else "does not answer"
        raise LiftsiftError(
            f"The Prefect server at {host} {cause}.\nStart it, correct or unset PREFECT_API_URL, or use --direct."
        ) from error


def filter_console(shows: Callable[[logging.LogRecord], bool]) -> None:
    """Prefect's log still goes to its server. The command reports progress and errors in its own words."""
    from prefect.logging.configuration import setup_logging

    setup_logging()
    for name in ("", "prefect._internal"):
        for handler in logging.getLogger(name).handlers:
            handler.addFilter(shows)
