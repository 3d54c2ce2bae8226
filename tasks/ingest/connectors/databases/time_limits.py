"""Calls a database driver in a thread of its own, so that a call that never returns can be given up."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from datetime import timedelta
from queue import SimpleQueue
from threading import TIMEOUT_MAX, Thread
from typing import Any, TypeVar

from liftsift.errors import LiftsiftError
from liftsift.spec.parsing.field_types import describe_duration

T = TypeVar("T")


class NoAnswerError(LiftsiftError):
    """A database did not answer in time. This is not retried, since the query may still be running."""


class DriverThread:
    """Runs one connection's calls in turn. Unlike an executor's thread, it does not keep the process from exiting."""

    def __init__(self) -> None:
        self._calls = SimpleQueue[tuple[Future[Any], Callable[[], object]] | None]()
        self._latest: Future[Any] | None = None
        Thread(target=self._work, daemon=True).start()

    def call(self, function: Callable[[], T], limit: timedelta, key: str) -> T:
        """Return a function's result, or raise NoAnswerError. `key` is the spec key that sets the limit."""
        self._latest = future = Future[T]()
        self._calls.put((future, function))
        if not wait([future], min(limit.total_seconds(), TIMEOUT_MAX)).done:
            raise NoAnswerError(
                f"the database did not answer within {describe_duration(limit)}. If it needs longer, raise `{key}`."
            )
        return future.result()

    def finish(self, close: Callable[[], object], limit: timedelta) -> None:
        """End the thread with a call that closes the connection. It is not waited for behind a call that is stuck."""
        is_stuck, future = self._latest and not self._latest.done(), Future[Any]()
        self._calls.put((future, close))
        self._calls.put(None)
        wait([future], 0 if is_stuck else min(limit.total_seconds(), TIMEOUT_MAX))

    def _work(self) -> None:
        for future, function in iter(self._calls.get, None):
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)
