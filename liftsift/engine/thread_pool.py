"""Applies a function to several batches at once in threads, keeping their order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np
import pyarrow as pa
from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")

# Each holds a batch and its copies, outside the engine's memory limit.
MAX_THREADS = 4

# Just under the most that glibc's allocator will come to reuse.
REUSED_BYTES = 31 << 20


def reuse_memory() -> None:
    """Make glibc reuse the memory of large arrays, which it does only after it has seen one of that size freed.

    Until then each comes fresh from the system, which takes longer than most of the work on it.
    """
    np.empty(REUSED_BYTES, np.uint8)


@cache
def _libraries() -> ThreadpoolController:
    reuse_memory()
    return ThreadpoolController()


def in_threads(work: Callable[[S], T], items: Iterable[S], *, most: int = MAX_THREADS) -> Iterator[T]:
    """Yield `work(item)` for each item, working a few items ahead.

    The order is kept, so sums round alike on any machine.
    """
    threads, pending = max(min(pa.cpu_count(), MAX_THREADS, most), 1), deque[Future[T]]()
    # BLAS's own threads spin between calls, on cores that the engine needs.
    with _libraries().limit(limits=max(pa.cpu_count() // threads, 1)), ThreadPoolExecutor(threads) as pool:
        if pa.cpu_count() == 1:
            yield from map(work, items)
            return
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
