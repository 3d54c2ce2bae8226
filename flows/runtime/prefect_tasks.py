"""Runs a stage as a Prefect task, and forwards liftsift's log to Prefect."""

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

started_task_ids: ContextVar[set[UUID]] = ContextVar("started_task_ids")
"""If a caller sets this, it collects the id of each task run, so that the caller can wait until they are recorded."""


def as_task(name: str, stage: Callable[P, T], /) -> Callable[P, T]:
    """Wrap a stage's function so that it runs as a Prefect task, which is retried after a `TransientError`."""

    @task(
        name=name,
        task_run_name=name,
        # Stages return references to tables in a live engine, which are useless to a later run.
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_DELAYS_SECONDS),
        retry_delay_seconds=RETRY_DELAYS_SECONDS,
        retry_condition_fn=_should_retry,
    )
    @wraps(stage)
    def run_stage(*args: Any, **kwargs: Any) -> T:
        if context := TaskRunContext.get():
            started_task_ids.get(set()).add(context.task_run.id)
        with forward_logs_to_prefect():
            return stage(*args, **kwargs)

    def call_task(*args: P.args, **kwargs: P.kwargs) -> T:
        # Without `opaque`, Prefect would search every row of every argument for futures.
        return run_stage(*map(opaque, args), **kwargs)

    return call_task


def _should_retry(task: object, task_run: object, state: State[Any]) -> bool:
    return isinstance(state.data, TransientError)


def _get_run_context() -> object:
    """Return the context of the current Prefect task run, or else of the current flow run."""
    return TaskRunContext.get() or FlowRunContext.get()


class _PrefectLogHandler(logging.Handler):
    """Copies log records to the Prefect run that created the handler, ignoring those of other runs in the process."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._run_context, self._run_logger = _get_run_context(), get_run_logger()

    def emit(self, record: logging.LogRecord) -> None:
        if _get_run_context() is self._run_context:
            self._run_logger.log(record.levelno, "%s", record.getMessage())


@contextmanager
def forward_logs_to_prefect() -> Iterator[None]:
    """Copy liftsift's log to the log of the current Prefect run while the block runs."""
    logger, handler = logging.getLogger("liftsift"), _PrefectLogHandler()
    if not logger.level:
        logger.setLevel(logging.INFO)
        logger.propagate = False  # Prefect's run log reaches the console already.
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
