"""A Prefect server for the length of one command, on the user's own Prefect database.

Prefect's temporary server gives up after 20 seconds, which a first start exceeds; it starts only when first needed;
and it prints to the terminal. This one starts in the background, is waited for patiently, and has its errors read.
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
from liftsift.formatting import printable

log = logging.getLogger(__name__)

START_SECONDS, STOP_SECONDS = 600, 30
LOOPBACK = "127.0.0.1"
# A log's line at the level of an error, or the last line of a traceback.
ERROR = re.compile(r"(?:.*?\| (?:ERROR|CRITICAL) *\||ERROR:|(?=[\w.]*(?:Error|Exception)\b))(.+)")


class Server:
    """Calling it waits until it can answer, and gives its API's address. With `loud`, its errors go to the log."""

    def __init__(self, process: "subprocess.Popen[bytes]", home: Path, *, loud: bool) -> None:
        assert process.stdout and process.stderr
        self._process, self._home, self._errors = process, home, deque[str](maxlen=20)
        self.announcement = _next_line(process.stdout)
        self._listener = threading.Thread(target=self._listen, args=(process.stderr, loud), daemon=True)
        self._listener.start()

    def __call__(self) -> str:
        try:
            bound = self.announcement.result(START_SECONDS).strip()
        except TimeoutError:
            bound = b""
        if not bound:
            raise LiftsiftError(
                f"The embedded Prefect server did not start{self._cause()}.\n"
                f"Its database is in {self._home}. Set PREFECT_HOME to another folder, or use --direct."
            )
        return f"http://{LOOPBACK}:{int(bound)}{_base_path()}"

    def require_alive(self) -> None:
        if (status := self._process.poll()) is not None:
            how = f"was killed by signal {-status}" if status < 0 else f"stopped{self._cause()}"
            raise LiftsiftError(f"The embedded Prefect server {how}.")

    def _cause(self) -> str:
        self._listener.join(1)
        return f": {self._errors[-1]}" if self._errors else ""

    def _listen(self, stream: IO[bytes], loud: bool) -> None:
        """An error that keeps coming back is told once."""
        # Not through the stream's own buffer, whose lock would hold up the interpreter's exit.
        for raw in io.FileIO(stream.fileno(), closefd=False):
            if found := ERROR.match(raw.decode(errors="replace")):
                line = printable(found[1].strip())[:300]
                if loud and line not in self._errors:
                    log.warning("Prefect's server: %s", line)
                self._errors.append(line)


@contextmanager
def embedded_server(port: int | None = None) -> Iterator[Server]:
    """With a `port`, or 0 for any, it has Prefect's scheduler and UI too."""
    settings = get_current_settings()
    _require_home(settings.home)
    for name in ("NO_PROXY", "no_proxy"):
        others = os.environ.get(name) or os.environ.get(name.swapcase()) or ""
        is_covered = others == "*" or LOOPBACK in others.split(",")
        os.environ[name] = others if is_covered else f"{others},{LOOPBACK}".lstrip(",")
    environment = {**os.environ, **settings.to_environment_variables(exclude_unset=True)}
    environment |= {"PREFECT_UI_ENABLED": "0"} if port is None else {"PREFECT_SERVER_UI_API_URL": _base_path()}
    process = subprocess.Popen(
        # -P keeps the user's own files in the working directory from shadowing a module.
        [
            sys.executable,
            "-P",
            "-m",
            "liftsift.flows.runtime.embedded_server_process",
            *([] if port is None else [str(port)]),
        ],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=environment,
        start_new_session=True,  # Ctrl-C must not stop the server before the interrupted run is recorded.
    )
    server = Server(process, settings.home, loud=port is not None)
    try:
        yield server
    except Exception as error:
        if not isinstance(error, LiftsiftError):
            server.require_alive()
        raise
    finally:
        assert process.stdin
        process.stdin.close()
        # A server that is still starting may be migrating its database, so it is left to stop by itself.
        if server.announcement.done():
            _wait_or_kill(process)


def _base_path() -> str:
    return get_current_settings().server.api.base_path or "/api"


def _next_line(stream: IO[bytes]) -> Future[bytes]:
    line: Future[bytes] = Future()
    threading.Thread(target=lambda: line.set_result(os.read(stream.fileno(), 64)), daemon=True).start()
    return line


def _wait_or_kill(process: "subprocess.Popen[bytes]") -> None:
    try:
        process.wait(STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _require_home(home: Path) -> None:
    try:
        home.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise LiftsiftError(
            f"{home}: Prefect cannot keep its database here: {error.strerror}. Set PREFECT_HOME, or use --direct."
        ) from error
