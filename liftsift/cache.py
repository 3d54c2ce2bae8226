"""Keeps parsed and downloaded sources between runs, in a private folder that may be deleted or damaged at any time.

An entry is one file, which is named by the hash of its key, replaced atomically, and ends in a checksum. A run reads
only its own verified copy. So whatever happens to the folder, the worst outcome is that some work is done again.
"""

import json
import logging
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import lru_cache
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from tempfile import mkstemp
from typing import Any, BinaryIO

import xxhash
from filelock import FileLock

from liftsift.errors import InputError
from liftsift.formatting import parse_size, quote
from liftsift.temp_folders import scratch_folder
from liftsift.version import VERSION

log = logging.getLogger(__name__)

FOLDER_VARIABLE, SIZE_VARIABLE, DOWNLOADS_VARIABLE = "LIFTSIFT_CACHE", "LIFTSIFT_CACHE_SIZE", "LIFTSIFT_DOWNLOADS"
DEFAULT_SIZE = "10GB"
# A little over a week, so that weekly runs find their entries.
MAX_UNUSED_SECONDS = 8 * 24 * 3600
# Temporary files and reports may need the same disk.
MIN_FREE_BYTES = 1_000_000_000
LOCK_TIMEOUT_SECONDS, ABANDONED_SECONDS = 1800, 3600
CHUNK_BYTES, CHECKSUM_BYTES = 1 << 20, 16
ENTRY_NAME = re.compile(r"[0-9a-f]{32}(\.lock|\.\w+\.partial)?")


@dataclass(frozen=True)
class Cache:
    """Files and small JSON values by key. A key is any value whose `repr` identifies the content.

    With no `folder`, nothing is kept. A failure to read or write the folder is never an error.
    """

    folder: Path | None = None
    max_bytes: float = float("inf")
    opened_at: float = field(default_factory=time.time)
    """When the run, or the runs that share this cache, began. A source need not be checked twice since then."""

    def file(self, key: object, path: Path, create: Callable[[Path], object]) -> Path:
        """Put a file at `path`, from the cache or else by `create`. Concurrent runs wait for one to create it."""
        with self.locked(key):
            if not self.load_file(key, path):
                create(path)
                self.save_file(key, path)
        return path

    def load_file(self, key: object, path: Path) -> bool:
        """Copy an entry to `path`, and return whether it was there and intact."""
        with path.open("wb") as target:
            return self._load(key, target)

    def save_file(self, key: object, path: Path) -> None:
        with path.open("rb") as source:
            self._save(key, source, path.stat().st_size)

    def load_value(self, key: object) -> Any:
        """Return a value that was saved, or None."""
        return json.loads(content.getvalue()) if self._load(key, content := BytesIO()) else None

    def save_value(self, key: object, value: object) -> None:
        self._save(key, BytesIO(content := json.dumps(value).encode()), len(content))

    def discard(self, key: object) -> None:
        if self.folder:
            with suppress(OSError):
                (self.folder / _name(key)).unlink()

    @contextmanager
    def locked(self, key: object) -> Iterator[None]:
        """Hold a lock on a key, if one can be had. It only spares concurrent runs from doing the same work."""
        with ExitStack() as stack:
            if self.folder:
                with suppress(OSError):
                    stack.enter_context(FileLock(self.folder / f"{_name(key)}.lock", LOCK_TIMEOUT_SECONDS, mode=0o600))
            yield

    def trim(self) -> None:
        """Delete what has long gone unused or was left half written, and the least recently used beyond the size."""
        entries = []
        with suppress(OSError):
            for path in self.folder.iterdir() if self.folder else ():
                with suppress(OSError):
                    entries += [(path.stat(), path)] if ENTRY_NAME.fullmatch(path.name) else []
        kept_bytes = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            is_old = time.time() - status.st_mtime > (ABANDONED_SECONDS if path.suffix else MAX_UNUSED_SECONDS)
            if not is_old and kept_bytes + status.st_size <= self.max_bytes:
                kept_bytes += status.st_size
                continue
            with suppress(OSError):
                shutil.rmtree(path) if path.is_dir() else path.unlink()

    def for_downloads(self) -> "Cache":
        """Return the cache in the folder that the user named for downloads, or else this one."""
        if not (named := os.environ.get(DOWNLOADS_VARIABLE)):
            return self
        return replace(self, folder=_private_folder(Path(named).expanduser(), "liftsift-shelf"), max_bytes=_max_bytes())

    def _load(self, key: object, target: BinaryIO) -> bool:
        if not self.folder:
            return False
        path = self.folder / _name(key)
        with suppress(OSError), path.open("rb") as source:
            size = os.fstat(source.fileno()).st_size - CHECKSUM_BYTES
            if _copy(source, target, size, path.name) == source.read():
                with suppress(OSError):
                    os.utime(path)
                return True
        return False

    def _save(self, key: object, source: BinaryIO, size: int) -> None:
        if not self.folder or size > self.max_bytes:
            return
        name = _name(key)
        try:
            self.folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.folder.mkdir(mode=0o700, exist_ok=True)
            if shutil.disk_usage(self.folder).free < size + MIN_FREE_BYTES:
                raise OSError(None, "its disk is nearly full")
            descriptor, partial = mkstemp(".partial", f"{name}.", self.folder)
            try:
                with os.fdopen(descriptor, "wb") as target:
                    target.write(_copy(source, target, size, name))
                Path(partial).replace(self.folder / name)
            finally:
                Path(partial).unlink(missing_ok=True)
        except OSError as error:
            _warn_once(self.folder, str(error.strerror))


_shared: ContextVar[Cache | None] = ContextVar("shared_cache", default=None)
_warned: set[tuple[Path, str]] = set()


@contextmanager
def open_cache(out: Path, *, enabled: bool = True, shared: bool = False) -> Iterator[Cache]:
    """Yield the cache for runs that publish in `out`, and trim it afterwards.

    If it is `shared`, the runs within the block all get this one. Should the user's cache be off or unusable, they get
    a temporary one, so that they still read each source once.
    """
    if cache := _shared.get():
        yield cache
        cache.trim()
        return
    with ExitStack() as stack:
        cache = users_cache(out) if enabled else Cache()
        if shared:
            if not (cache.folder and os.access(cache.folder, os.W_OK)):
                cache = stack.enter_context(temporary_cache())
            stack.enter_context(sharing(cache))
        stack.callback(cache.trim)
        yield cache


@contextmanager
def temporary_cache() -> Iterator[Cache]:
    """Yield a cache that is deleted when the block ends, so that several specs read a shared source once."""
    with scratch_folder() as scratch:
        yield Cache(scratch / "cache")


@contextmanager
def sharing(cache: Cache) -> Iterator[None]:
    """Give this cache to every run within the block."""
    token = _shared.set(cache)
    try:
        yield
    finally:
        _shared.reset(token)


def users_cache(out: Path) -> Cache:
    """Return the cache that the environment names. It keeps nothing if it is off, or cannot be used."""
    return Cache(_users_folder(out), _max_bytes())


def _users_folder(out: Path) -> Path | None:
    setting = os.environ.get(FOLDER_VARIABLE, "")
    if setting.lower() == "off":
        return None
    try:
        root = Path(setting or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "liftsift")).expanduser().resolve()
    except RuntimeError:  # The user has no home folder.
        return None
    if root.is_relative_to(out.resolve()):
        _warn_once(root, "it would hold unit-level data inside the output folder")
        return None
    return _private_folder(root, "sources")


def _private_folder(root: Path, name: str) -> Path | None:
    """Return a folder within `root` that only this user can open, or None if there cannot be one."""
    folder = root.absolute() / name
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
            raise OSError(None, "it belongs to another user")
        if folder.stat().st_mode & 0o077:
            folder.chmod(0o700)
    except OSError as error:
        _warn_once(folder, str(error.strerror))
        return None
    return folder


def _max_bytes() -> int:
    if (size := parse_size(setting := os.environ.get(SIZE_VARIABLE) or DEFAULT_SIZE)) is None:
        raise InputError(f"The environment variable {SIZE_VARIABLE} must be a size such as 20GB, not {quote(setting)}.")
    return size


def _warn_once(folder: Path, cause: str) -> None:
    if (folder, cause) not in _warned:
        _warned.add((folder, cause))
        log.warning(
            "Nothing is saved in the cache folder %s: %s. Results are not affected, but runs are slower. "
            "Set %s to another folder, or to off.",
            *(folder, cause[:1].lower() + cause[1:], FOLDER_VARIABLE),
        )


@lru_cache(maxsize=1)
def code_digest() -> str:
    """Hash the code that reads and analyses, so that nothing from before a bug fix is reused, even in one version."""
    digest = sha256(VERSION.encode())
    for package in ("engine", "spec", "stats", "tasks"):
        for file in sorted((Path(__file__).parent / package).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def _name(key: object) -> str:
    """Return a key's file name. SHA-256 does not reveal a password that is part of the key."""
    return sha256(repr([code_digest(), key]).encode(errors="backslashreplace")).hexdigest()[:32]


def _copy(source: BinaryIO, target: BinaryIO, size: int, name: str) -> bytes:
    """Copy up to `size` bytes, and return a checksum of them and of the entry's name."""
    checksum = xxhash.xxh128(name.encode())
    while size > 0 and (chunk := source.read(min(size, CHUNK_BYTES))):
        checksum.update(chunk)
        size -= target.write(chunk)
    return checksum.digest()
