"""Reaching an address. Apprise runs in a process that can be stopped, and whose log, with secrets in it, is dropped."""

import json
import os
import re
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from liftsift.errors import LiftsiftError
from liftsift.spec.alerts import REFERENCE
from liftsift.tasks.alert import apprise_process

SEND_SECONDS = 45
UNKNOWN = "Apprise does not know that kind of address. A JSON webhook starts with jsons://, and Teams with workflows://"


class Connection:
    """`targets` has the number of characters that a message to each can hold."""

    def __init__(self, process: "subprocess.Popen[bytes]", url: str) -> None:
        self._process = process
        self.targets: dict[str, int] = self._ask(url)
        if not self.targets:
            raise LiftsiftError(UNKNOWN)

    def send(self, target: str, message: dict[str, str]) -> bool:
        return bool(self._ask({"target": target, **message}))

    def _ask(self, request: object) -> Any:
        assert self._process.stdin and self._process.stdout
        (timer := threading.Timer(SEND_SECONDS, self._process.kill)).start()
        try:
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
            self._process.stdin.flush()
            return json.loads(self._process.stdout.readline())
        except (OSError, ValueError):
            raise LiftsiftError(f"it did not answer within {SEND_SECONDS} seconds") from None
        finally:
            timer.cancel()


@contextmanager
def connected(url: str, secret: Callable[[str], str]) -> Iterator[Connection]:
    url, command = resolved(url, secret), [sys.executable, "-P", apprise_process.__file__]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with suppress(BrokenPipeError), subprocess.Popen(command, **pipes) as process:
        try:
            yield Connection(process, url)
        finally:
            process.kill()


def send_now(url: str, secret: Callable[[str], str], title: str, body: str) -> None:
    """A message that is not recorded, or sent again."""
    with connected(url, secret) as connection:
        refusing = [each for each in connection.targets if not connection.send(each, {"title": title, "body": body})]
        if refusing:
            raise LiftsiftError(refusal(len(refusing), len(connection.targets)))


def refusal(refusing: int, targets: int) -> str:
    return f"{'it' if refusing == targets else f'{refusing} of its {targets} targets'} refused, or did not answer"


def resolved(url: str, secret: Callable[[str], str]) -> str:
    def value(reference: re.Match[str]) -> str:
        if reference[1]:
            return secret(reference[2])
        if not os.environ.get(reference[2]):
            raise LiftsiftError(f"the environment variable {reference[2]} is not set")
        return os.environ[reference[2]]

    return REFERENCE.sub(value, url).strip()
