"""Downloads the needed parts of files at a URL, so that they can be read like local files."""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from tempfile import mkdtemp
from typing import Any
from urllib.parse import unquote, urlsplit

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import feather

from liftsift.cache import Cache
from liftsift.engine import in_threads
from liftsift.errors import InputError, LiftsiftError, TransientError
from liftsift.spec import Source
from liftsift.spec.sources.urls_and_secrets import Secrets
from liftsift.tasks.ingest.connectors import http_files
from liftsift.tasks.ingest.connectors.file_discovery import File, files_in
from liftsift.tasks.ingest.connectors.file_names import format_by_name, is_data
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.connectors.retrying import retrying
from liftsift.tasks.ingest.raw_source import first_line

VERSION_KEYS = ("size", "ETag", "etag", "generation", "mtime", "Last-Modified")
EXTRAS, PACKAGES = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}, {"s3": "s3fs", "http": "aiohttp"}
TAIL_BYTES = 1 << 14
# Copying part of a file means writing it anew, which pays only if much is left out.
MAX_PROPORTION_OF_GROUPS = 0.8


def download(source: Source, scratch: Path, partition_filter: PartitionFilter | None, cache: Cache) -> list[File]:
    """Download the files at a source's URL, or their needed row groups, retrying after a temporary failure."""
    url, secrets, cache = str(source.path), Secrets(), cache.for_downloads()
    scratch.mkdir(parents=True, exist_ok=True)
    address, options = secrets.filled(url), secrets.options(source.storage_options or {})
    store, pattern = _store(url, address, {**options, "skip_instance_cache": True}, secrets)
    not_before = 0.0

    def transfer_after_wait() -> list[File]:
        nonlocal not_before
        time.sleep(max(not_before - time.monotonic(), 0))
        try:
            return transfer()
        except TransientError as error:
            not_before = time.monotonic() + http_files.seconds_to_wait(error)
            raise

    def transfer() -> list[File]:
        with _explaining(url, secrets, is_web=http_files.is_web(address)):
            listed = _list_versions(store, pattern, url)
            # No spec may get a file that only another spec's credentials can read.
            owner = [address.split("://")[0], urlsplit(address).netloc, options]
            remotes = {
                name: _RemoteFile(store, name, version, cache, owner, scratch) for name, version in listed.items()
            }
            trial = replace(partition_filter, beyond=set(), trusted=set()) if partition_filter else None
            wanted = _choose_downloads(
                [remotes[name] for name in (trial.names(list(listed)) if trial else listed)], source, trial
            )
            paths = [remote.fetch(groups) for remote, groups in wanted]
            now = _list_versions(store, pattern, url)
            if now.keys() != listed.keys() or any(now[remote.name] != remote.version for remote, _ in wanted):
                for key in (key for one in remotes.values() for key in one.keys_used):
                    cache.discard(key)
                raise TransientError(f"{url}: the files changed, or were cut short, while they were being read.")
        if partition_filter and trial:
            partition_filter.beyond, partition_filter.trusted = trial.beyond, trial.trusted
        names = [url if remote.name == pattern else secrets.redact(remote.address) for remote, _ in wanted]
        return [
            replace(file, skipped_rows=remote.rows_before(groups))
            for n, (name, path, (remote, groups)) in enumerate(zip(names, paths, wanted, strict=True))
            for file in files_in(name, path, scratch / "unpacked" / str(n))
        ]

    try:
        return retrying(transfer_after_wait)
    finally:
        cache.trim()


def _store(url: str, address: str, options: dict[str, Any], secrets: Secrets) -> tuple[Any, str]:
    try:
        return (
            http_files.open_web(address, options)
            if http_files.is_web(address)
            else tuple(fsspec.url_to_fs(address, **options))
        )
    except ImportError as error:
        fix = first_line(error)
        if extra := EXTRAS.get(address.split("://")[0].lower()):
            fix = f"Install it with `pip install {PACKAGES[extra]}`, or install liftsift with its `{extra}` extra"
        raise InputError(f"{url}: the package that reads this kind of URL is missing. {fix}.") from None
    except (ValueError, TypeError, OSError) as error:
        raise InputError(f"{url}: this URL cannot be opened: {first_line(secrets.redact(str(error)))}.") from None


def _list_versions(store: Any, pattern: str, url: str) -> dict[str, tuple[Any, ...]]:
    """Return each remote file, with what tells one version of it from another."""
    store.invalidate_cache()
    if http_files.is_web(pattern):
        found = http_files.links(store, pattern)
    else:
        found = store.glob(pattern, detail=True) if "*" in pattern or "[" in pattern else {pattern: store.info(pattern)}
    files = {
        name: info
        for name, info in sorted(found.items())
        if info["type"] == "file" and (name == pattern or is_data(_path(name), _path(pattern)))
    }
    if not files:
        cause = (
            "this is a folder. Select its files with a glob pattern"
            if pattern in found
            else "no file matches this pattern"
        )
        raise InputError(f"{url}: {cause}.")
    return {name: tuple(map(info.get, VERSION_KEYS)) for name, info in files.items()}


def _path(name: str) -> str:
    return unquote(urlsplit(name).path) if http_files.is_web(name) else name


class _RemoteFile:
    """One version of a remote file. Its local copy keeps its name, its time, and any folders named key=value."""

    def __init__(
        self, store: Any, name: str, version: tuple[Any, ...], cache: Cache, owner: object, scratch: Path
    ) -> None:
        self._store, self.name, self.version, self._owner, self._scratch = store, name, version, owner, scratch
        # A size alone does not tell versions apart.
        self._cache = cache if any(part is not None for part in version[1:]) else Cache()
        self.keys_used: list[object] = []
        self.address = name.partition("?")[0] if http_files.is_web(name) else store.unstrip_protocol(name)
        *above, last = PurePosixPath("download", _path(name).lstrip("/")).parts
        self.local_name = Path(*(part for part in above if "=" in part), last)

    @cached_property
    def footer(self) -> pq.FileMetaData | None:
        """The Parquet footer, or None if it cannot be downloaded by itself."""

        def save(path: Path) -> None:
            size = self.version[0]
            tail = self._store.cat_file(self.name, start=max(size - TAIL_BYTES, 0), end=size)
            if (length := int.from_bytes(tail[-8:-4], "little") + 8) > len(tail) and tail.endswith(b"PAR1"):
                tail = self._store.cat_file(self.name, start=max(size - length, 0), end=size)
            path.write_bytes(tail)

        with suppress(pa.ArrowException, ValueError):
            return pq.read_metadata(self._fetch_or_reuse("footer", save)) if self.version[0] else None
        return None

    def fetch(self, groups: range | None) -> Path:
        """Download the whole file, or only some of its row groups."""

        def save(path: Path) -> None:
            self._store.get_file(self.name, str(path))
            if self.version[0] not in (None, path.stat().st_size):
                raise ConnectionError("the files changed, or were cut short, while they were being read")

        path = (groups and self._fetch_row_groups(groups)) or self._fetch_or_reuse("whole", save)
        if (modified := self._modified()) is not None:
            os.utime(path, (modified, modified))
        return path

    def rows_before(self, groups: range | None) -> int:
        return sum(self.footer.row_group(n).num_rows for n in range(groups.start)) if groups and self.footer else 0

    def _modified(self) -> float | None:
        with suppress(NotImplementedError):
            return float(self._store.modified(self.name).timestamp())
        return http_files.last_modified(dict(zip(VERSION_KEYS, self.version, strict=True)))

    def _fetch_row_groups(self, groups: range) -> Path | None:
        """Return a file of some row groups, or None if the server sends no parts. Each is cached apart."""
        with (
            suppress(ValueError, pa.ArrowNotImplementedError),
            self._store.open(self.name, cache_type="none") as stream,
        ):
            reader = pq.ParquetFile(stream, metadata=self.footer, pre_buffer=True)

            def save(group: int, path: Path) -> None:
                feather.write_feather(reader.read_row_group(group), path)

            with pq.ParquetWriter(path := self._new_path(), reader.schema_arrow) as writer:
                for group in groups:
                    writer.write_table(feather.read_table(part := self._fetch_or_reuse(group, partial(save, group))))
                    part.unlink()
            return path
        return None

    def _fetch_or_reuse(self, part: int | str, save: Callable[[Path], None]) -> Path:
        self.keys_used.append(key := ["download", self._owner, self.name, self.version, part])
        return self._cache.file(key, self._new_path(), save)

    def _new_path(self) -> Path:
        (path := Path(mkdtemp(dir=self._scratch)) / self.local_name).parent.mkdir(parents=True, exist_ok=True)
        return path


def _choose_downloads(
    files: list[_RemoteFile], source: Source, partition_filter: PartitionFilter | None
) -> list[tuple[_RemoteFile, range | None]]:
    """Return the files to fetch, each with its row groups if they are a small enough part of it."""
    is_parquet = all((source.format or format_by_name(file.local_name)) == "parquet" for file in files)
    if not (partition_filter and partition_filter.column and is_parquet):
        return [(file, None) for file in files]
    footers = [footer for footer in in_threads(lambda file: file.footer, files) if footer is not None]
    if len(footers) < len(files):
        return [(file, None) for file in files]
    wanted = []
    for file, footer, groups in zip(files, footers, partition_filter.groups(footers), strict=True):
        if groups or not footer.num_row_groups:
            # Written anew, INT96 times would lose their zone.
            has_int96 = any(footer.schema.column(n).physical_type == "INT96" for n in range(len(footer.schema)))
            run = range(groups[0], groups[-1] + 1) if groups and not has_int96 else None
            wanted.append((file, run if run and len(run) <= MAX_PROPORTION_OF_GROUPS * footer.num_row_groups else None))
    return wanted


@contextmanager
def _explaining(url: str, secrets: Secrets, *, is_web: bool) -> Iterator[None]:
    """Convert a store's errors, without the credentials that they may quote.

    Any that is not clearly permanent is retried.
    """
    try:
        yield
    except LiftsiftError:
        raise
    except Exception as error:
        if known := is_web and http_files.explained(url, error):
            raise known from None
        origin = (error.__cause__ or error) if is_web and isinstance(error, FileNotFoundError) else error
        if isinstance(origin, FileNotFoundError):
            raise InputError(f"{url}: there is no such file, or it cannot be reached.") from None
        cause = first_line(re.sub(r"\?\S+", "", secrets.redact(str(origin)))) or type(origin).__name__
        if isinstance(error, PermissionError | TypeError) or "Credentials" in type(error).__name__:
            raise InputError(
                f"{url}: the file cannot be read: {cause}. Check the source's `storage_options`."
            ) from None
        raise TransientError(f"{url}: the download failed: {cause}.") from None
