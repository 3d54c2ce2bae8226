"""Running a stage as a Prefect task."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar
from uuid import UUID

from prefect import State, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext, TaskRunContext
from prefect.utilities.annotations import opaque

from liftsift.errors import TransientError

P = ParamSpec("P")
T = TypeVar("T")

RETRY_DELAYS_SECONDS = [2.0, 10.0]

started_tasks: ContextVar[set[UUID]] = ContextVar("started_tasks")
"""Where a caller has set it, this collects the id of each task run, so that it can wait until they are recorded."""


def as_task(name: str, stage: Callable[P, T], /) -> Callable[P, T]:
    @task(
        name=name,
        task_run_name=name,
        # Stages pass on references to tables in a live engine, which mean nothing to a later run.
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_DELAYS_SECONDS),
        retry_delay_seconds=RETRY_DELAYS_SECONDS,
        retry_condition_fn=_may_pass,
    )
    @wraps(stage)
    def run(*args: Any, **kwargs: Any) -> T:
        if context := TaskRunContext.get():
            started_tasks.get(set()).add(context.task_run.id)
        with logs_forwarded():
            return stage(*args, **kwargs)

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # Prefect would otherwise walk every row of every argument, in search of futures.
        return run(*map(opaque, args), **kwargs)

    return call


def _may_pass(task: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, TransientError)


def _current_run() -> object:
    return TaskRunContext.get() or FlowRunContext.get()


class _ToRunLog(logging.Handler):
    """Hears every run in the process, and passes on the records of its own."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._context, self._logger = _current_run(), get_run_logger()

    def emit(self, record: logging.LogRecord) -> None:
        if _current_run() is self._context:
            self._logger.log(record.levelno, "%s", record.getMessage())


@contextmanager
def logs_forwarded() -> Iterator[None]:
    logger, handler = logging.getLogger("liftsift"), _ToRunLog()
    if not logger.level:
        logger.setLevel(logging.INFO)
        logger.propagate = False  # Prefect's run log reaches the console already.
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
