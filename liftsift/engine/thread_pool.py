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
MOST_THREADS = 4

# Just under the most that glibc's allocator will come to reuse.
REUSED_BYTES = 31 << 20


def reuse_memory() -> None:
    """Once glibc has seen an array of some size freed, it keeps smaller ones' memory.

    Until then each comes fresh from the system, which takes longer than most of the work on it.
    """
    np.empty(REUSED_BYTES, np.uint8)


@cache
def _libraries() -> ThreadpoolController:
    reuse_memory()
    return ThreadpoolController()


def in_threads(work: Callable[[S], T], items: Iterable[S], *, most: int = MOST_THREADS) -> Iterator[T]:
    """`map`, a few items ahead. The order is kept, so sums are rounded alike on any number of cores."""
    threads, pending = max(min(pa.cpu_count(), MOST_THREADS, most), 1), deque[Future[T]]()
    # BLAS's own threads spin between calls, on cores that the engine needs.
    with _libraries().limit(limits=max(pa.cpu_count() // threads, 1)), ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
