"""Sends messages to an alert address through the Apprise library.

Apprise runs in a process of its own, so that it can be killed if it hangs, can finish a message if the run is killed,
and can have its log, which contains secrets, discarded. The errors
raised here are clauses that complete "Could not send to ...:".
"""

import json
import os
import re
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from liftsift.errors import LiftsiftError
from liftsift.spec.alerts import REFERENCE
from liftsift.tasks.alert import apprise_process

SEND_TIMEOUT_SECONDS = 45
UNKNOWN_ADDRESS_MESSAGE = (
    "Apprise, the library that sends alerts, does not know this kind of address. "
    "A JSON webhook starts with jsons://, and Microsoft Teams with workflows://"
)


class AppriseConnection:
    """A connection to the Apprise process for one address. An address can have several targets, such as channels."""

    def __init__(self, process: "subprocess.Popen[bytes]", url: str, lock: Path | None) -> None:
        self._process = process
        self.max_lengths: dict[str, int] = self._request({"url": url, "lock": lock, "timeout": SEND_TIMEOUT_SECONDS})
        """The number of characters that a message can hold, for each of the address's targets by name."""
        if not self.max_lengths:
            raise LiftsiftError(UNKNOWN_ADDRESS_MESSAGE)

    def send(self, target: str, message: dict[str, str], rename: tuple[Path, Path] | None = None) -> bool:
        """Send a message to one target, and return whether the target accepted it.

        If it did, the first file of `rename` replaces the second, even if this process has been killed meanwhile.
        """
        return bool(self._request({"target": target, "message": message, "rename": rename}))

    def _request(self, request: object) -> Any:
        """Send the process a line of JSON, and return its reply. Kill the process if the reply takes too long."""
        assert self._process.stdin and self._process.stdout
        timer = threading.Timer(SEND_TIMEOUT_SECONDS, self._process.kill)
        timer.start()
        try:
            self._process.stdin.write(json.dumps(request, default=str).encode() + b"\n")
            self._process.stdin.flush()
            return json.loads(self._process.stdout.readline())
        except (OSError, ValueError):
            raise LiftsiftError(f"the address did not answer within {SEND_TIMEOUT_SECONDS} seconds") from None
        finally:
            timer.cancel()


@contextmanager
def connect(url: str, read_secret: Callable[[str], str], lock: Path | None = None) -> Iterator[AppriseConnection]:
    """Start an Apprise process for an address. It holds a `lock` until the block ends and its last message is sent."""
    url = expand_references(url, read_secret)
    command = [sys.executable, "-P", apprise_process.__file__]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    # In a session of its own, it is spared by a signal to the run's process group.
    with suppress(BrokenPipeError), subprocess.Popen(command, **pipes, start_new_session=True) as process:
        yield AppriseConnection(process, url, lock)


def send_once(url: str, read_secret: Callable[[str], str], title: str, body: str) -> None:
    """Send a message to every target of an address, without recording or retrying it. Raise an error if any fails."""
    with connect(url, read_secret) as connection:
        targets = list(connection.max_lengths)
        failed_targets = [target for target in targets if not connection.send(target, {"title": title, "body": body})]
        if failed_targets:
            raise LiftsiftError(describe_failed_targets(len(failed_targets), len(targets)))


def describe_failed_targets(failed_count: int, target_count: int) -> str:
    """Say how many of an address's targets, which is Apprise's term for recipients, did not accept a message."""
    if failed_count == target_count:
        return "the address refused the message or did not answer"
    return f"{failed_count} of the address's {target_count} recipients refused the message or did not answer"


def expand_references(url: str, read_secret: Callable[[str], str]) -> str:
    """Replace `${NAME}` in an address with that environment variable, and `${secret:name}` with that Prefect secret."""

    def look_up_reference(reference: re.Match[str]) -> str:
        is_secret, name = reference[1], reference[2]
        if is_secret:
            return read_secret(name)
        if not os.environ.get(name):
            raise LiftsiftError(f"the environment variable {name} is not set")
        return os.environ[name]

    return REFERENCE.sub(look_up_reference, url).strip()
