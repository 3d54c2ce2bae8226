"""Runs readouts in several processes at once. Much of a readout is Python code, which threads cannot share out."""

import gc
import logging
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from queue import SimpleQueue
from threading import Thread
from typing import TypeVar

import pyarrow as pa
from threadpoolctl import threadpool_limits

from liftsift.cli import prepare_process
from liftsift.cli.fork_server import MIN_ITEMS_PER_WORKER, start_fork_server
from liftsift.engine import open_engine, parse_memory_limit
from liftsift.formatting import parse_size

S = TypeVar("S")
T = TypeVar("T")

MIN_BYTES_PER_WORKER = 4_000_000_000


@dataclass(frozen=True)
class Workers:
    """So many worker processes, each with its part of the machine's threads and memory."""

    count: int
    threads: int
    memory_limit: str
    _idle: SimpleQueue[ProcessPoolExecutor] = field(default_factory=SimpleQueue, repr=False, compare=False)

    @classmethod
    def plan(cls, items: int, memory_limit: str | None) -> "Workers | None":
        """Return as many workers as the cores, the memory and the number of items suit, or None if that is one."""
        with open_engine() as engine:
            cores, machine_limit = engine.row("SELECT current_setting('threads'), current_setting('memory_limit')")
        memory = parse_memory_limit(memory_limit) if memory_limit else parse_size(machine_limit) or 0
        count = min(cores, items // MIN_ITEMS_PER_WORKER, memory // MIN_BYTES_PER_WORKER)
        return cls(count, cores // count, f"{memory / count / 1e9:.1f}GB") if count > 1 else None

    def __post_init__(self) -> None:
        for _ in range(self.count):
            self._idle.put(self._new_worker())

    def close(self) -> None:
        """End the processes. Each starts with its first item, and is kept from one `map` to the next."""
        while not self._idle.empty():
            self._idle.get().shutdown(wait=False)

    def map(self, work: Callable[[S], T], items: Sequence[S], if_killed: Callable[[S], T]) -> Iterator[T]:
        """Yield `work(item)` for each item in order, or `if_killed(item)` if its process dies. The rest go on."""

        def run(item: S) -> T:
            worker = self._idle.get()
            try:
                result, warnings = worker.submit(_run_item, work, item).result()
            except BrokenProcessPool:
                worker = self._new_worker()
                return if_killed(item)
            finally:
                self._idle.put(worker)
            for warning in warnings:
                logging.getLogger(__name__).warning("%s", warning)
            return result

        with ThreadPoolExecutor(self.count) as threads:
            yield from threads.map(run, items)

    def _new_worker(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, start_fork_server(), _start_worker, (self.threads, dict(os.environ)))


def _start_worker(threads: int, environment: dict[str, str]) -> None:
    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    prepare_process()
    # The fork server has the environment that this process had when it started the server.
    os.environ.clear()
    os.environ.update(environment)
    pa.set_cpu_count(threads)
    Thread(target=exit_with_parent, daemon=True).start()


def _run_item(work: Callable[[S], T], item: S) -> tuple[T, list[str]]:
    """Run one item in a worker. Return its result and the warnings that it logged, except those of checks."""
    # Reference cycles can hold on to the arrays of the item before. What survives need not be scanned again.
    gc.collect()
    gc.freeze()
    logger, handler = logging.getLogger("liftsift"), BufferingHandler(10_000)
    logger.addHandler(handler)
    logger.propagate = False
    try:
        # By now the work's libraries are loaded. BLAS's own threads would spin on the other workers' cores.
        with threadpool_limits(pa.cpu_count()):
            return work(item), [record.getMessage() for record in handler.buffer if not hasattr(record, "check")]
    finally:
        logger.removeHandler(handler)
