"""A Prefect server for the length of one command, on the user's own Prefect database.

Prefect's temporary server gives up after 20 seconds, which a first start exceeds; it starts only when first needed;
and it prints to the terminal. This one starts in the background, is waited for patiently, and logs to a file.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from prefect.settings import get_current_settings

from liftsift.errors import LiftsiftError
from liftsift.formats import printable

START_SECONDS, STOP_SECONDS = 600, 30
LOOPBACK = "127.0.0.1"


@contextmanager
def embedded_server(port: int | None = None) -> Iterator[Callable[[], str]]:
    """Start the server, and give a function that waits for it and returns its API's address.

    With a `port`, or 0 for any, it has Prefect's scheduler and UI too.
    """
    settings = get_current_settings()
    _require_home(settings.home)
    for name in ("NO_PROXY", "no_proxy"):
        others = os.environ.get(name) or os.environ.get(name.swapcase())
        os.environ[name] = others if others == "*" else f"{others},{LOOPBACK}" if others else LOOPBACK
    environment = {**os.environ, **settings.to_environment_variables(exclude_unset=True)}
    environment |= {"PREFECT_UI_ENABLED": "0"} if port is None else {"PREFECT_SERVER_UI_API_URL": _base_path()}
    with TemporaryFile() as log:
        process = subprocess.Popen(
            # -P keeps the user's own files in the working directory from shadowing a module.
            [
                sys.executable,
                "-P",
                "-m",
                "liftsift.flows.runtime.server_process",
                *([] if port is None else [str(port)]),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=environment,
            start_new_session=True,  # Ctrl-C must not stop the server before the interrupted run is recorded.
        )
        assert process.stdin and process.stdout
        announcement = _next_line(process.stdout)

        def address() -> str:
            try:
                bound = announcement.result(START_SECONDS).strip()
            except TimeoutError:
                bound = b""
            if not bound:
                raise LiftsiftError(_failure(log, settings.home))
            return f"http://{LOOPBACK}:{int(bound)}{_base_path()}"

        try:
            yield address
        finally:
            process.stdin.close()
            # A server that is still starting may be migrating its database, so it is left to stop by itself.
            if announcement.done():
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


def _failure(log: IO[bytes], home: Path) -> str:
    log.seek(0)
    errors = [line for line in log.read().decode(errors="replace").splitlines() if "Error" in line.split(":")[0]]
    cause = f": {printable(errors[-1].strip())[:300]}" if errors else ""
    return (
        f"The embedded Prefect server did not start{cause}.\n"
        f"Its database is in {home}. Set PREFECT_HOME to another folder, or use --direct."
    )
