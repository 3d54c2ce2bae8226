"""Keeps objects in memory while there is room, and otherwise in temporary files that are mapped into memory to read."""

import mmap
import pickle
import weakref
from collections.abc import Callable
from pathlib import Path
from tempfile import NamedTemporaryFile
from threading import RLock
from typing import Generic, TypeVar

T = TypeVar("T")
# Arrays start at a multiple of this many bytes, as NumPy and Arrow prefer.
ALIGNMENT = 64


class Stored(Generic[T]):
    """A handle to a stored object. Its memory or its file is freed once nothing refers to the handle."""

    def __init__(self, load: Callable[[], T]) -> None:
        self.load = load


class SpillStore:
    """Stores objects that consist mostly of NumPy or Arrow arrays, with up to `memory_bytes` of them in memory."""

    def __init__(self, folder: Path, memory_bytes: int) -> None:
        self._folder, self.free_bytes, self._lock = folder, memory_bytes, RLock()

    def put(self, value: T) -> Stored[T]:
        if not self._reserve(size := sum(part.nbytes for part in _pickle(value))):
            return self.spill(value)
        stored = Stored(lambda: value)
        weakref.finalize(stored, self._reserve, -size)
        return stored

    def _reserve(self, size: int) -> bool:
        """Take so many bytes from the free memory if they fit, and return whether they did."""
        with self._lock:
            fits = size <= self.free_bytes
            self.free_bytes -= size if fits else 0
            return fits

    def spill(self, value: T) -> Stored[T]:
        """Store an object in a file, however much memory is free."""
        ranges = []
        with NamedTemporaryFile(dir=self._folder, delete=False) as file:
            for part in _pickle(value):
                start = file.tell()
                ranges.append(slice(start, start + file.write(part)))
                file.write(bytes(-file.tell() % ALIGNMENT))
        path = Path(file.name)

        def load() -> T:
            with path.open("rb") as source:
                content = memoryview(mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ))
            value: T = pickle.loads(content[ranges[0]], buffers=[content[part] for part in ranges[1:]])
            return value

        stored = Stored(load)
        weakref.finalize(stored, path.unlink, missing_ok=True)
        return stored


def _pickle(value: object) -> list[memoryview]:
    """Return an object's pickle, and then the memory of its arrays, which is not copied."""
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return [memoryview(header), *(buffer.raw() for buffer in buffers)]
