"""Runs a flow for a command: on the user's Prefect server if one is configured, or else on an embedded one."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeVar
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
FlowKind = Literal["readout", "portfolio"]

RECORDING_TIMEOUT_SECONDS = 30
MAX_IDS_PER_REQUEST = 200


def run_flow(kind: FlowKind, run_name: str, parameters: dict[str, Any]) -> Path:
    """Run the readout or portfolio flow within `prefect_server`, and return the folder of the published run."""
    flow = getattr(import_module(f"liftsift.flows.{kind}"), f"{kind}_flow")
    run_folder: Path = with_run_name(flow, run_name)(**parameters)
    return run_folder


@contextmanager
def prefect_server(
    kind: FlowKind,
    *,
    quiet: bool,
    check_input: Callable[[], None] | None = None,
    setup_context: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Iterator[None]:
    """Have the block's flows of one kind recorded on the user's Prefect server, or else on an embedded one.

    `quiet` hides Prefect's own log. `check_input` runs while an embedded server starts, so that bad input fails
    early. `setup_context` wraps everything that can fail before a flow starts, so that the caller can alert on it.
    """
    if quiet:
        filter_prefect_console(lambda record: False)
    if url := get_current_settings().api.url:
        with setup_context():
            require_reachable(url)
        yield
        return
    log.info("Starting an embedded Prefect server")
    with ExitStack() as stack:
        with setup_context():
            server = stack.enter_context(embedded_server())
            if check_input:
                check_input()
            # These imports take seconds, so they are done while the server starts.
            for module in ("great_expectations", f"liftsift.flows.{kind}"):
                import_module(module)
            url = server.wait_for_url()
        with temporary_settings({PREFECT_API_URL: url}), _wait_for_recording_on_exit():
            yield


def with_run_name(flow: "Flow[P, T]", name: str) -> "Flow[P, T]":
    """Return a copy of a flow whose runs have this name. Braces are escaped, since Prefect treats it as a template."""
    return flow.with_options(flow_run_name=name.replace("{", "{{").replace("}", "}}"))


@contextmanager
def _wait_for_recording_on_exit() -> Iterator[None]:
    """When the block ends, wait until the Prefect server has recorded every task that ran in it.

    Task runs reach the server as events, some time after they end. Stopping the server sooner would lose them.
    """
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    from liftsift.flows.runtime.prefect_tasks import started_task_ids

    task_run_ids: set[UUID] = set()
    token = started_task_ids.set(task_run_ids)
    try:
        yield
    finally:
        started_task_ids.reset(token)
        EventsWorker.drain_all(timeout=RECORDING_TIMEOUT_SECONDS)
        APILogWorker.drain_all(timeout=RECORDING_TIMEOUT_SECONDS)
        if task_run_ids and not _wait_until_recorded(task_run_ids):
            log.warning("Some steps of this run are missing from Prefect's history. The results are not affected.")


def _wait_until_recorded(task_run_ids: set[UUID]) -> bool:
    """Poll the server until all these task runs have a final state. Return False on a timeout or an HTTP error."""
    import httpx
    from prefect import get_client
    from prefect.client.schemas.filters import TaskRunFilter, TaskRunFilterId

    pending, deadline = set(task_run_ids), time.monotonic() + RECORDING_TIMEOUT_SECONDS
    try:
        with get_client(sync_client=True) as client:
            while pending and time.monotonic() < deadline:
                some = TaskRunFilter(id=TaskRunFilterId(any_=list(pending)[:MAX_IDS_PER_REQUEST]))
                runs = client.read_task_runs(task_run_filter=some)
                pending -= {run.id for run in runs if run.state and run.state.is_final()}
                time.sleep(0.05 if pending else 0)
    except httpx.HTTPError:
        return False
    return not pending


def require_reachable(url: str) -> None:
    """Raise an error unless the configured Prefect server answers. `url` is its address, for the message."""
    from prefect import get_client

    try:
        get_client(sync_client=True).hello().raise_for_status()
    except Exception as error:
        # The address may contain a password, and so may the error's text.
        host = urlsplit(url).netloc.rpartition("@")[2]
        status = getattr(getattr(error, "response", None), "status_code", None)
        problem = f"refuses the request (HTTP {status})" if status else "does not answer"
        raise LiftsiftError(
            f"The Prefect server at {host} {problem}.\n"
            "Start the server, correct or unset PREFECT_API_URL, or add --direct to run without Prefect."
        ) from error


def filter_prefect_console(should_show: Callable[[logging.LogRecord], bool]) -> None:
    """Limit which of Prefect's log records reach the terminal. All of them still go to the Prefect server.

    Commands report progress and errors in their own words, so Prefect's log would only repeat them.
    """
    from prefect.logging.configuration import setup_logging

    setup_logging()
    for logger in (logging.getLogger(), logging.getLogger("prefect._internal")):
        for handler in logger.handlers:
            handler.addFilter(should_show)
