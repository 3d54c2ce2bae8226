"""Shortens start-up, and the time that Python spends on collecting garbage."""

import atexit
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

NEVER, YOUNG_OBJECTS = 2**30, 200_000


def reduce_garbage_collection() -> None:
    """Make Python's garbage collector run rarely, and skip its last pass at exit.

    The libraries create millions of long-lived objects as they load, and scanning those for garbage takes seconds.
    Call this only in liftsift's own processes, never in a program that imports liftsift.
    """
    gc.set_threshold(YOUNG_OBJECTS, 20, 20)
    atexit.register(gc.freeze)


@contextmanager
def postpone_full_collections() -> Iterator[None]:
    """Collect only young garbage, and seldom, while the block runs. A full collection would scan every library."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young and max(young, YOUNG_OBJECTS), middle, NEVER)
    try:
        yield
    finally:
        if old != NEVER:
            gc.set_threshold(young, middle, old)


@contextmanager
def import_in_background(module: str) -> Iterator[None]:
    """Import a module in another thread while the block runs, and wait for the import when the block ends.

    The block should leave the interpreter idle, and must not use the module. An import error is ignored here, so it
    is raised where the module is first used.
    """

    def import_ignoring_errors() -> None:
        with suppress(Exception):
            import_module(module)

    thread = threading.Thread(target=import_ignoring_errors)
    thread.start()
    try:
        yield
    finally:
        thread.join()
