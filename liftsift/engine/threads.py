"""Summarising several batches at once."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import pyarrow as pa
from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")

# Each holds a batch and its copies, outside the engine's memory limit.
MOST_THREADS = 4

_libraries = cache(ThreadpoolController)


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
