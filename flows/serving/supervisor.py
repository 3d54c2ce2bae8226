"""Keeps `liftsift serve` running.

It restarts the Prefect runner and the embedded server when they stop. Its background jobs (pending alerts, the
heartbeat and pruning) run whether or not Prefect answers.
"""

import asyncio
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import httpx
from prefect.settings import PREFECT_API_URL, temporary_settings

from liftsift.errors import InputError, LiftsiftError, explain_error
from liftsift.flows.runtime.embedded_server import embedded_server
from liftsift.flows.runtime.launch_flow import require_reachable
from liftsift.flows.runtime.secrets_and_events import make_prefect_channels
from liftsift.flows.serving.deployments import serve_deployments
from liftsift.flows.serving.operator_alerts import OperatorAlerts, send_heartbeat
from liftsift.flows.serving.pending_alerts import PendingAlertSender
from liftsift.flows.serving.spec_folder import SpecFolder, read_spec_folder
from liftsift.formatting import pluralize
from liftsift.tasks.publish.store.prune_runs import prune

log = logging.getLogger(__name__)

ALERT_INTERVAL_SECONDS, HEARTBEAT_INTERVAL_SECONDS, PRUNE_INTERVAL_SECONDS = 10, 60, 3600
MIN_RETRY_SECONDS, MAX_RETRY_SECONDS = 1, 60
# The Prefect runner counts as stopped if it has not polled the server for this long.
RUNNER_TIMEOUT_SECONDS = 45
# The sender of pending alerts counts as stopped if it has not finished a pass for this long.
ALERT_SENDER_TIMEOUT_SECONDS = 1800
NEVER = float("-inf")


class _ServerConnection(NamedTuple):
    url: str
    require_alive: Callable[[], None]
    """Raises an error if the server's process is known to have exited."""


@dataclass
class Supervisor:
    """Runs the scheduled readouts of a folder of specs, and alerts the operator when any part of that fails."""

    folder: Path
    out: Path
    api_url: str | None
    """The user's Prefect server. With None, an embedded server is started on `port`."""
    port: int
    max_concurrent_runs: int
    memory_limit: str | None
    heartbeat_url: str | None = field(repr=False)
    runs_to_keep: int | None
    _last_poll_time: float = NEVER
    _last_alert_pass_time: float = NEVER
    _problems: dict[str, str] = field(default_factory=lambda: {"prefect": "The Prefect runner has not started yet."})
    """The current problem of each failing component.

    It starts with one, so that a good start counts as a recovery from any failure that an earlier `serve` left behind.
    """

    def run(self, on_connected: Callable[[str], None]) -> None:
        """Serve until stopped, restarting after each failure with exponential backoff.

        A failure of the first connection is raised instead, since the user is still there to fix it. `on_connected` is
        called once, with the URL of the Prefect API.
        """
        retry_seconds = MIN_RETRY_SECONDS
        with ExitStack() as stack, ExitStack() as server_stack:
            first_connection = self._connect(server_stack)
            on_connected(first_connection.url)
            stack.enter_context(temporary_settings({PREFECT_API_URL: first_connection.url}))
            self._start_background_jobs(stack)
            connection: _ServerConnection | None = first_connection
            while True:
                start_time = time.monotonic()
                try:
                    connection = connection or self._connect(server_stack)
                    asyncio.run(self._serve(connection))
                    return
                except Exception as error:
                    cause = _describe_runner_failure(error, connection)
                    self._record_problem("prefect", f"Scheduled readouts have stopped. {cause}")
                # The stopped runner leaves its own SIGTERM handler behind.
                signal.signal(signal.SIGTERM, signal.default_int_handler)
                server_stack.close()
                if time.monotonic() - start_time > RUNNER_TIMEOUT_SECONDS:
                    retry_seconds = MIN_RETRY_SECONDS
                connection, self._last_poll_time = None, NEVER
                time.sleep(retry_seconds)
                retry_seconds = min(2 * retry_seconds, MAX_RETRY_SECONDS)

    def _connect(self, stack: ExitStack) -> _ServerConnection:
        """Connect to the user's Prefect server, or start an embedded one that runs until `stack` is closed."""
        if self.api_url:
            require_reachable(self.api_url)
            return _ServerConnection(self.api_url, lambda: None)
        with temporary_settings(restore_defaults=[PREFECT_API_URL]):
            server = stack.enter_context(embedded_server(self.port))
        url = server.wait_for_url()
        # A restarted server must have the same address.
        self.port = urlsplit(url).port or self.port
        return _ServerConnection(url, server.require_alive)

    async def _serve(self, connection: _ServerConnection) -> None:
        """Run the deployments until stopped or until an error, recording whether Prefect is healthy."""
        start_time = time.monotonic()

        def check_health(has_polled: bool, failures: list[str]) -> None:
            connection.require_alive()
            if has_polled:
                self._last_poll_time = time.monotonic()
                self._clear_problem("prefect")
                if failures:
                    self._record_problem("deployments", " ".join(failures))
                else:
                    self._clear_problem("deployments")
            elif time.monotonic() - max(self._last_poll_time, start_time) > RUNNER_TIMEOUT_SECONDS:
                # The runner itself would keep trying for many minutes before it raised an error.
                self._record_problem("prefect", "Scheduled readouts have stopped. The Prefect server does not answer.")

        await serve_deployments(
            self.folder,
            self.out,
            check_health,
            max_concurrent_runs=self.max_concurrent_runs,
            memory_limit=self.memory_limit,
        )

    def _start_background_jobs(self, stack: ExitStack) -> None:
        """Start the threads that send pending alerts, send the heartbeat and prune, until `stack` is closed."""
        channels = make_prefect_channels(unattended=True)
        alert_sender = PendingAlertSender(self.out, channels, grace_seconds=ALERT_INTERVAL_SECONDS)
        self._operator_alerts = OperatorAlerts(self.out, channels)

        def send_pending_alerts() -> None:
            try:
                specs = read_spec_folder(self.folder)
                self._clear_problem("folder")
            except (InputError, OSError) as error:
                specs = SpecFolder()
                self._record_problem("folder", f"The folder of specs cannot be read. {error}")
            alert_sender.send_all(specs)
            self._last_alert_pass_time = time.monotonic()

        def send_heartbeat_if_healthy() -> bool:
            """Send the heartbeat if all is well. Otherwise return True, to be called again soon."""
            if not self._is_healthy():
                return True
            send_heartbeat(self.heartbeat_url, channels)
            return False

        def prune_old_runs() -> None:
            if self.runs_to_keep is not None and (removed := prune(self.out, self.runs_to_keep)):
                log.info("Removed %s", pluralize(len(removed), "old interim run"))

        stack.enter_context(self._repeat_in_background(send_pending_alerts, ALERT_INTERVAL_SECONDS))
        stack.enter_context(self._repeat_in_background(send_heartbeat_if_healthy, HEARTBEAT_INTERVAL_SECONDS))
        stack.enter_context(self._repeat_in_background(prune_old_runs, PRUNE_INTERVAL_SECONDS))

    def _is_healthy(self) -> bool:
        """Return whether the runner and the alert sender have both been active recently, and nothing is failing."""
        now = time.monotonic()
        return (
            now - self._last_poll_time < RUNNER_TIMEOUT_SECONDS
            and now - self._last_alert_pass_time < ALERT_SENDER_TIMEOUT_SECONDS
            and not self._problems
        )

    @contextmanager
    def _repeat_in_background(self, job: Callable[[], bool | None], interval_seconds: float) -> Iterator[None]:
        """Call a job at intervals in another thread while the block runs, recording its errors as problems.

        A job that returns True is called again after a second, rather than after the full interval.
        """
        stop = threading.Event()

        def repeat_until_stopped() -> None:
            run_soon = True
            while not stop.wait(MIN_RETRY_SECONDS if run_soon else interval_seconds):
                try:
                    run_soon = bool(job())
                    self._clear_problem(job.__name__)
                except Exception as error:
                    run_soon = False
                    self._record_problem(job.__name__, explain_error(error))

        thread = threading.Thread(target=copy_context().run, args=(repeat_until_stopped,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            # Wait, so that an alert that is being sent gets recorded as sent.
            thread.join(ALERT_INTERVAL_SECONDS)

    def _record_problem(self, component: str, message: str) -> None:
        """Log a component's problem if it is new, and report it. The operator gets one alert for each outage."""
        if self._problems.get(component) != message:
            self._problems[component] = message
            log.warning("%s", " ".join(message.split()))
            self._operator_alerts.report_failure(message)

    def _clear_problem(self, component: str) -> None:
        """Record that a component works. If it was the last one failing, tell the operator of the recovery."""
        if component in self._problems:
            del self._problems[component]
            if not self._problems:
                self._operator_alerts.report_recovery()


def _describe_runner_failure(error: BaseException, connection: _ServerConnection | None) -> str:
    """Say why the Prefect runner stopped, and what happens next, for the operator's alert."""
    try:
        if connection:
            connection.require_alive()
    except LiftsiftError as server_exit:
        return f"{server_exit} liftsift is starting it again."
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    # A connection error's text contains the server's address, and perhaps its password, so it is not quoted.
    if isinstance(error, Exception) and not isinstance(error, httpx.HTTPError | RuntimeError):
        cause = explain_error(error).split("\n")[0]
    else:
        cause = f"The Prefect server does not answer ({type(error).__name__})."
    return f"{cause} liftsift will try again."
