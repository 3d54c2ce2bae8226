"""What keeps `serve` going: it starts again what has stopped, and does its chores whether or not Prefect answers."""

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
from urllib.parse import urlsplit

import httpx
from prefect.settings import PREFECT_API_URL, temporary_settings

from liftsift.errors import InputError, LiftsiftError, explanation
from liftsift.flows.runtime.alert_channels import flow_channels
from liftsift.flows.runtime.embedded_server import embedded_server
from liftsift.flows.runtime.launch_flow import require_reachable
from liftsift.flows.serving.deployments import serve_deployments
from liftsift.flows.serving.operator_alerts import Operator, beat
from liftsift.flows.serving.pending_alerts import Courier
from liftsift.flows.serving.spec_folder import Specs, read_folder
from liftsift.formatting import counted
from liftsift.tasks.ingest.connectors.download_cache import sharing_downloads
from liftsift.tasks.publish.store.prune_runs import prune

log = logging.getLogger(__name__)

ROUND_SECONDS, BEAT_SECONDS, PRUNE_SECONDS = 10, 60, 3600
FIRST_WAIT_SECONDS, LONGEST_WAIT_SECONDS = 1, 60
# The runner counts as stopped when it has not asked for runs in this long, and the courier after that long.
RUNNER_SECONDS, COURIER_SECONDS = 45, 1800


@dataclass
class Service:
    """With no `api`, it has a Prefect server of its own on `port`."""

    folder: Path
    out: Path
    api: str | None
    port: int
    limit: int
    memory_limit: str | None
    heartbeat: str | None = field(repr=False)
    keep: int | None
    _polled: float = float("-inf")
    _went_round: float = float("-inf")
    # A good start ends whatever failure an earlier `serve` left behind.
    _troubles: dict[str, str] = field(default_factory=lambda: {"prefect": "It has not started."})

    def run(self, announce: Callable[[str], None]) -> None:
        """Until it is stopped. What fails at the very start is raised, since someone is there to mend it."""
        wait = FIRST_WAIT_SECONDS
        with ExitStack() as stack, ExitStack() as server:
            stack.enter_context(sharing_downloads())
            url, require_alive = self._connect(server)
            announce(url)
            stack.enter_context(temporary_settings({PREFECT_API_URL: url}))
            self._start_chores(stack)
            while True:
                began = time.monotonic()
                try:
                    require_alive = require_alive or self._connect(server)[1]
                    asyncio.run(self._serve(require_alive))
                    return
                except Exception as error:
                    self._note("prefect", f"Scheduled readouts have stopped. {_cause(error, require_alive)}")
                signal.signal(signal.SIGTERM, signal.default_int_handler)
                server.close()
                wait = FIRST_WAIT_SECONDS if time.monotonic() - began > RUNNER_SECONDS else wait
                require_alive, self._polled = None, float("-inf")
                time.sleep(wait)
                wait = min(2 * wait, LONGEST_WAIT_SECONDS)

    def _connect(self, stack: ExitStack) -> tuple[str, Callable[[], None] | None]:
        """The server's address, and what raises an error once it is known to be gone."""
        if self.api:
            require_reachable(self.api)
            return self.api, lambda: None
        with temporary_settings(restore_defaults=[PREFECT_API_URL]):
            server = stack.enter_context(embedded_server(self.port))
        self.port = urlsplit(url := server()).port or self.port
        return url, server.require_alive

    async def _serve(self, require_alive: Callable[[], None] | None) -> None:
        began = time.monotonic()

        def look(has_polled: bool, refusals: list[str]) -> None:
            if require_alive:
                require_alive()
            if has_polled:
                self._polled = time.monotonic()
                self._note("prefect", None)
                self._note("deployments", " ".join(refusals) or None)
            elif time.monotonic() - max(self._polled, began) > RUNNER_SECONDS:
                # The runner itself goes on trying for many minutes.
                self._note("prefect", "Scheduled readouts have stopped. The Prefect server does not answer.")

        await serve_deployments(self.folder, self.out, look, limit=self.limit, memory_limit=self.memory_limit)

    def _start_chores(self, stack: ExitStack) -> None:
        channels = flow_channels(unattended=True)
        courier, self._operator = Courier(self.out, channels, ROUND_SECONDS), Operator(self.out, channels)

        def go_round() -> None:
            try:
                specs = read_folder(self.folder)
                self._note("folder", None)
            except (InputError, OSError) as error:
                specs = Specs({}, {}, set())
                self._note("folder", f"The specs cannot be read. {error}")
            courier.go_round(specs)
            self._went_round = time.monotonic()

        def beat_if_well() -> bool:
            now = time.monotonic()
            is_well = now - self._polled < RUNNER_SECONDS and now - self._went_round < COURIER_SECONDS
            if is_well := is_well and not self._troubles:
                beat(self.heartbeat, channels)
            return not is_well

        def prune_old_runs() -> None:
            if self.keep is not None and (removed := prune(self.out, self.keep)):
                log.info("Removed %s", counted(len(removed), "old run"))

        for chore, seconds in (
            (go_round, ROUND_SECONDS),
            (beat_if_well, BEAT_SECONDS),
            (prune_old_runs, PRUNE_SECONDS),
        ):
            stack.enter_context(self._repeating(chore, seconds))

    @contextmanager
    def _repeating(self, chore: Callable[[], bool | None], seconds: float) -> Iterator[None]:
        """A chore that returns True is tried again sooner."""
        stop = threading.Event()

        def repeat() -> None:
            is_due = True
            while not stop.wait(FIRST_WAIT_SECONDS if is_due else seconds):
                try:
                    is_due = bool(chore())
                    self._note(chore.__name__, None)
                except Exception as error:
                    is_due = False
                    self._note(chore.__name__, explanation(error))

        thread = threading.Thread(target=copy_context().run, args=(repeat,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            # So that a message on its way is recorded.
            thread.join(ROUND_SECONDS)

    def _note(self, part: str, trouble: str | None) -> None:
        """The operator hears when the first part fails, and when the last has recovered."""
        if trouble and self._troubles.get(part) != trouble:
            self._troubles[part] = trouble
            log.warning("%s", " ".join(trouble.split()))
            self._operator.failed(trouble)
        elif not trouble and part in self._troubles:
            del self._troubles[part]
            if not self._troubles:
                self._operator.recovered()


def _cause(error: BaseException, require_alive: Callable[[], None] | None) -> str:
    try:
        if require_alive:
            require_alive()
    except LiftsiftError as death:
        return f"{death} Starting it again."
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    # An HTTP error's text holds the server's address, and perhaps its password.
    is_lost = isinstance(error, httpx.HTTPError | RuntimeError)
    said = explanation(error).split("\n")[0] if isinstance(error, Exception) and not is_lost else None
    return f"{said or f'The Prefect server does not answer ({type(error).__name__}).'} Trying again."
