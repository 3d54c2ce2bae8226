"""Creates temporary folders, removes those that killed runs left behind, and explains a full disk."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

from filelock import FileLock

from liftsift.errors import LiftsiftError, OutputError

FOLDER_PREFIX, LOCK_FILE, MARKER_FILE = "liftsift-", ".lock", ".scratch"
# DuckDB and Arrow pass on the operating system's message, but not its error number.
DISK_FULL = re.compile("No space left on device|Disk quota exceeded|File too large|not enough space on the disk")


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a new temporary folder, and remove it afterwards.

    If the disk fills up during the block, raise an error that says so, rather than one that blames the input.
    """
    try:
        _remove_abandoned_folders()
        with (
            TemporaryDirectory(prefix=FOLDER_PREFIX, ignore_cleanup_errors=True) as folder,
            FileLock(Path(folder, LOCK_FILE)),
        ):
            # The marker is written after the lock is taken, so a marker beside a free lock means a dead process.
            Path(folder, MARKER_FILE).touch()
            yield Path(folder)
    except Exception as error:
        if not _is_temp_disk_full(error):
            raise
        raise LiftsiftError(
            f"The temporary folder {gettempdir()} is full. Free some space there, or set TMPDIR to a larger folder."
        ) from error


def is_locked(lock_file: Path) -> bool:
    """Return whether a running process holds the lock. The operating system releases the locks of a killed one."""
    try:
        with FileLock(lock_file, blocking=False):
            return False
    except TimeoutError:
        return True


def _remove_abandoned_folders() -> None:
    """Remove the temporary folders of liftsift processes that were killed before they could clean up."""
    for marker in Path(gettempdir()).glob(f"{FOLDER_PREFIX}*/{MARKER_FILE}"):
        with suppress(OSError):
            if not marker.parent.is_symlink() and not is_locked(marker.with_name(LOCK_FILE)):
                shutil.rmtree(marker.parent)


def _is_temp_disk_full(error: BaseException | None) -> bool:
    """Return whether an error, or one of its causes, reports a full disk. A full output folder has its own error."""
    if error is None or isinstance(error, OutputError):
        return False
    if not isinstance(error, LiftsiftError) and DISK_FULL.search(str(error)):
        return True
    return _is_temp_disk_full(error.__cause__ or error.__context__)
