"""Caches downloaded files, either for one run or for all the runs of a sweep or of `liftsift serve`."""

import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp

from filelock import FileLock

from liftsift.temp_folders import scratch_folder

# It is in the environment, so that it reaches the processes that `serve` starts.
VARIABLE = "LIFTSIFT_DOWNLOADS"
UNUSED_SECONDS = 2 * 24 * 3600


@contextmanager
def sharing_downloads() -> Iterator[None]:
    """In a temporary folder, unless the user has named one."""
    if os.environ.get(VARIABLE):
        yield
        return
    with scratch_folder() as folder:
        os.environ[VARIABLE] = str(folder)
        try:
            yield
        finally:
            os.environ.pop(VARIABLE, None)


@dataclass(frozen=True)
class DownloadCache:
    """A folder of cached downloads.

    `owner` identifies the store and the credentials, so that no spec gets a file that only another spec may read.
    """

    owner: str
    folder: Path
    scratch: Path

    def kept(self, key: object, place: Path, save: Callable[[Path], None]) -> Path:
        """A file at `place` within a folder of its own, saved unless it is there. With no `key` it is not shared."""
        if key is None:
            return _saved(Path(mkdtemp(dir=self.scratch)) / place, save)
        entry = self.folder / hashlib.sha256(repr([self.owner, key]).encode()).hexdigest()[:32]
        with FileLock(entry.with_suffix(".lock")):
            if not (entry / place).is_file():
                _saved(entry / place, save)
            os.utime(entry)
        return entry / place

    def discard(self, paths: list[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)


def open_download_cache(owner: object, scratch: Path) -> DownloadCache:
    """What has long gone unused is cleared away."""
    folder = Path(os.environ.get(VARIABLE) or scratch).expanduser() / "liftsift-shelf"
    for each in (folder, scratch):
        each.mkdir(mode=0o700, parents=True, exist_ok=True)
    for entry in folder.iterdir():
        with suppress(OSError):
            if entry.is_dir() and entry.stat().st_mtime < time.time() - UNUSED_SECONDS:
                with FileLock(entry.with_suffix(".lock"), blocking=False):
                    shutil.rmtree(entry)
                entry.with_suffix(".lock").unlink()
    return DownloadCache(repr(owner), folder, scratch)


def _saved(path: Path, save: Callable[[Path], None]) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    save(partial := path.with_name(".partial"))
    return partial.replace(path)
