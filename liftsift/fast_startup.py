"""Shortens start-up. Use it only in liftsift's own processes, never in a program that imports liftsift."""

import atexit
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module


def reduce_garbage_collection() -> None:
    """Make Python's garbage collector run rarely, and skip its last pass at exit.

    The libraries create millions of long-lived objects as they load, and scanning those for garbage takes seconds.
    """
    gc.set_threshold(200_000, 20, 20)
    atexit.register(gc.freeze)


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
