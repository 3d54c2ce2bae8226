"""Temporary folders. Those of killed runs are cleared away, and a full disk is not blamed on the input."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

from filelock import FileLock

from liftsift.errors import LiftsiftError, OutputError

PREFIX, LOCK, MARK = "liftsift-", ".lock", ".scratch"
# DuckDB and Arrow pass on the system's words, and not its number.
NO_ROOM = re.compile("No space left on device|Disk quota exceeded|File too large|not enough space on the disk")


@contextmanager
def scratch_folder() -> Iterator[Path]:
    try:
        _clear_abandoned()
        with TemporaryDirectory(prefix=PREFIX, ignore_cleanup_errors=True) as name, FileLock(Path(name, LOCK)):
            # Marked only once it is locked, so a marked folder with a free lock has lost its process.
            Path(name, MARK).touch()
            yield Path(name)
    except Exception as error:
        if not _lacks_room(error):
            raise
        raise LiftsiftError(
            f"The temporary folder {gettempdir()} is full. Free some space there, or set TMPDIR to a larger folder."
        ) from error


def is_held(lock: Path) -> bool:
    """Whether a living process holds the lock. The system frees that of a killed one."""
    try:
        with FileLock(lock, blocking=False):
            return False
    except TimeoutError:
        return True


def _clear_abandoned() -> None:
    for mark in Path(gettempdir()).glob(f"{PREFIX}*/{MARK}"):
        with suppress(OSError):
            if not mark.parent.is_symlink() and not is_held(mark.with_name(LOCK)):
                shutil.rmtree(mark.parent)


def _lacks_room(error: BaseException | None) -> bool:
    if error is None or isinstance(error, OutputError):
        return False
    is_said = not isinstance(error, LiftsiftError) and NO_ROOM.search(str(error))
    return bool(is_said) or _lacks_room(error.__cause__ or error.__context__)
