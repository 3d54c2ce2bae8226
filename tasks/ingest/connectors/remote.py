"""Files at a URL. They are downloaded whole, and then read like any others."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import fsspec

from liftsift.errors import InputError, LiftsiftError, TransientError
from liftsift.spec import Source
from liftsift.spec.addresses import Secrets
from liftsift.tasks.ingest.connectors.files import File, is_marker, opened
from liftsift.tasks.ingest.connectors.retrying import retrying
from liftsift.tasks.ingest.scan import first_line

VERSION_KEYS = ("size", "ETag", "etag", "generation", "mtime")


def download(source: Source, scratch: Path) -> list[File]:
    url, secrets = str(source.path), Secrets()
    address, options = secrets.filled(url), secrets.options(source.storage_options or {})
    try:
        store, pattern = fsspec.url_to_fs(address, **{**options, "skip_instance_cache": True})
    except ImportError as error:
        mend = "Install liftsift with its `s3` extra" if address.startswith("s3") else first_line(error)
        raise InputError(f"{url}: the package that reads this kind of URL is missing. {mend}.") from None
    except (ValueError, TypeError, OSError) as error:
        raise InputError(f"{url}: this cannot be opened: {first_line(secrets.scrubbed(str(error)))}.") from None

    def transfer() -> list[File]:
        shutil.rmtree(scratch, ignore_errors=True)
        with _explaining(url, secrets):
            listed = _listing(store, pattern, url)
            paths = [_fetched(store, name, scratch / str(number)) for number, name in enumerate(listed)]
            sizes = [(path.stat().st_size, size) for path, (size, *_) in zip(paths, listed.values(), strict=True)]
            if any(size not in (None, got) for got, size in sizes) or _listing(store, pattern, url) != listed:
                raise TransientError(f"{url}: the files changed, or were cut short, while they were being read.")
        names = [url if name == pattern else secrets.scrubbed(store.unstrip_protocol(name)) for name in listed]
        return [
            opened(name, path, scratch / "unpacked" / str(n))
            for n, (name, path) in enumerate(zip(names, paths, strict=True))
        ]

    return retrying(transfer)


def _listing(store: Any, pattern: str, url: str) -> dict[str, tuple[Any, ...]]:
    """Each file, with what tells one version of it from another."""
    store.invalidate_cache()
    # In an HTTP address, a question mark starts the query.
    found = store.glob(pattern, detail=True) if "*" in pattern or "[" in pattern else {pattern: store.info(pattern)}
    files = {name: info for name, info in sorted(found.items()) if info["type"] == "file" and not is_marker(name)}
    if not files:
        cause = "this is a folder. Name its files with a glob" if pattern in found else "no file matches this pattern"
        raise InputError(f"{url}: {cause}.")
    return {name: tuple(map(info.get, VERSION_KEYS)) for name, info in files.items()}


def _fetched(store: Any, name: str, folder: Path) -> Path:
    """The copy keeps the file's name and time, and any folders named key=value."""
    *above, last = PurePosixPath(name.split("?")[0] if name.startswith("http") else name).parts
    path = folder.joinpath(*(part for part in above if "=" in part), last)
    path.parent.mkdir(parents=True)
    store.get_file(name, str(path))
    with suppress(NotImplementedError):
        os.utime(path, (store.modified(name).timestamp(),) * 2)
    return path


@contextmanager
def _explaining(url: str, secrets: Secrets) -> Iterator[None]:
    """Each store has errors of its own, which may quote credentials. Any that is not plainly lasting may pass."""
    try:
        yield
    except LiftsiftError:
        raise
    except Exception as error:
        cause = first_line(secrets.scrubbed(str(error))) or type(error).__name__
        if isinstance(error, FileNotFoundError):
            raise InputError(f"{url}: there is no such file, or it cannot be reached.") from None
        if isinstance(error, PermissionError | TypeError) or "Credentials" in type(error).__name__:
            raise InputError(f"{url}: it cannot be read: {cause}. Check its `storage_options`.") from None
        raise TransientError(f"{url}: the download failed: {cause}.") from None
