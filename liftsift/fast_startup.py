"""Starting sooner. This is for a process of liftsift's own, never for a program that imports it."""

import atexit
import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module


def spare_the_collector() -> None:
    """The libraries make millions of lasting objects as they load. Searching those for garbage takes seconds."""
    gc.set_threshold(200_000, 20, 20)
    atexit.register(gc.freeze)


@contextmanager
def importing(module: str) -> Iterator[None]:
    """During work that leaves the interpreter idle, and does not use the module. Its first user sees any error."""

    def load() -> None:
        with suppress(Exception):
            import_module(module)

    (thread := threading.Thread(target=load)).start()
    try:
        yield
    finally:
        thread.join()
