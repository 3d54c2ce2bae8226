"""Runs a Prefect server for the length of one command, on the user's own Prefect database.

Prefect's own temporary server does not suit: it gives up after 20 seconds, which a first start exceeds; it starts only
when first needed; and it prints to the terminal. This one starts in the background, is given ten minutes, and has its
errors captured.
"""

import io
import logging
import os
import re
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from prefect.settings import get_current_settings

from liftsift.errors import LiftsiftError
from liftsift.formatting import escape_control_characters

log = logging.getLogger(__name__)

START_TIMEOUT_SECONDS, STOP_TIMEOUT_SECONDS = 600, 30
LOOPBACK = "127.0.0.1"
# Matches a log line at the level ERROR or CRITICAL, or the last line of a traceback.
ERROR_LINE = re.compile(r"(?:.*?\| (?:ERROR|CRITICAL) *\||ERROR:|(?=[\w.]*(?:Error|Exception)\b))(.+)")


class EmbeddedServer:
    """A handle on the embedded Prefect server's process, which may still be starting."""

    def __init__(self, process: "subprocess.Popen[bytes]", prefect_home: Path, *, log_errors: bool) -> None:
        assert process.stdout and process.stderr
        self._process = process
        self._prefect_home = prefect_home
        self._recent_errors = deque[str](maxlen=20)
        self.announced_port = _read_in_background(process.stdout)
        """The port that the process prints once it is ready. It is empty if the process exits first."""
        self._error_reader = threading.Thread(target=self._read_errors, args=(process.stderr, log_errors), daemon=True)
        self._error_reader.start()

    def wait_for_url(self) -> str:
        """Wait until the server is ready, and return the URL of its API."""
        try:
            port = self.announced_port.result(START_TIMEOUT_SECONDS).strip()
        except TimeoutError:
            port = b""
        if not port:
            raise LiftsiftError(
                f"The embedded Prefect server did not start{self._describe_last_error()}.\n"
                f"Its database is in {self._prefect_home}. "
                "Set PREFECT_HOME to another folder, or add --direct to run without Prefect."
            )
        return f"http://{LOOPBACK}:{int(port)}{_get_api_base_path()}"

    def require_alive(self) -> None:
        """Raise an error that says why the server's process has exited, if it has."""
        exit_status = self._process.poll()
        if exit_status is None:
            return
        if exit_status < 0:
            raise LiftsiftError(f"The embedded Prefect server was killed by signal {-exit_status}.")
        raise LiftsiftError(f"The embedded Prefect server stopped{self._describe_last_error()}.")

    def _describe_last_error(self) -> str:
        """Return the server's last error after a colon, to end a sentence with, or "" if there was none."""
        self._error_reader.join(1)
        return f": {self._recent_errors[-1]}" if self._recent_errors else ""

    def _read_errors(self, stream: IO[bytes], log_errors: bool) -> None:
        """Collect the error lines that the server prints, and optionally log them. A recurring one is logged once."""
        # This bypasses the stream's own buffer, whose lock would block the interpreter's exit.
        for line in io.FileIO(stream.fileno(), closefd=False):
            if match := ERROR_LINE.match(line.decode(errors="replace")):
                message = escape_control_characters(match[1].strip())[:300]
                if log_errors and message not in self._recent_errors:
                    log.warning("The Prefect server reported an error: %s", message)
                self._recent_errors.append(message)


@contextmanager
def embedded_server(port: int | None = None) -> Iterator[EmbeddedServer]:
    """Start a Prefect server in another process, and stop it when the block ends.

    Given a `port` (0 for any free one), the server also runs Prefect's scheduler and UI, and its errors are logged.
    """
    settings = get_current_settings()
    _create_prefect_home(settings.home)
    _bypass_proxy_for_loopback()
    environment = {**os.environ, **settings.to_environment_variables(exclude_unset=True)}
    # -P keeps the user's own files in the working directory from shadowing a module.
    command = [sys.executable, "-P", "-m", "liftsift.flows.runtime.embedded_server_process"]
    if port is None:
        environment["PREFECT_UI_ENABLED"] = "0"
    else:
        environment["PREFECT_SERVER_UI_API_URL"] = _get_api_base_path()
        command.append(str(port))
    process = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=environment,
        start_new_session=True,  # Ctrl-C must not stop the server before the interrupted run is recorded.
    )
    server = EmbeddedServer(process, settings.home, log_errors=port is not None)
    try:
        yield server
    except Exception as error:
        # If the server has died, that explains an unexpected error better than the error itself does.
        if not isinstance(error, LiftsiftError):
            server.require_alive()
        raise
    finally:
        assert process.stdin
        process.stdin.close()
        # A server that is still starting may be migrating its database, so it is left to stop by itself.
        if server.announced_port.done():
            _wait_or_kill(process)


def _bypass_proxy_for_loopback() -> None:
    """Add the loopback address to NO_PROXY, so that requests to the embedded server never go through a proxy."""
    for variable in ("NO_PROXY", "no_proxy"):
        hosts = os.environ.get(variable) or os.environ.get(variable.swapcase()) or ""
        is_covered = hosts == "*" or LOOPBACK in hosts.split(",")
        os.environ[variable] = hosts if is_covered else f"{hosts},{LOOPBACK}".lstrip(",")


def _get_api_base_path() -> str:
    return get_current_settings().server.api.base_path or "/api"


def _read_in_background(stream: IO[bytes]) -> Future[bytes]:
    """Return a future for the first bytes (up to 64) that arrive on a stream."""
    output: Future[bytes] = Future()
    threading.Thread(target=lambda: output.set_result(os.read(stream.fileno(), 64)), daemon=True).start()
    return output


def _wait_or_kill(process: "subprocess.Popen[bytes]") -> None:
    try:
        process.wait(STOP_TIMEOUT_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _create_prefect_home(home: Path) -> None:
    try:
        home.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LiftsiftError(
            f"{home}: Prefect cannot keep its database here: {error.strerror}. "
            "Set PREFECT_HOME to another folder, or add --direct to run without Prefect."
        ) from error
