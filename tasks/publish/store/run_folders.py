"""Name, write and remove run folders. Every change is atomic, so a reader never sees half a run or page."""

import hashlib
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from liftsift.errors import InputError, OutputError
from liftsift.results.run_history import run_names

INDEX_FILE = "index.html"
STAGING_PREFIX = ".staging-"
STAGING_NAME = re.compile(re.escape(STAGING_PREFIX) + "[0-9a-f]{16}")
ABANDONED_AFTER_SECONDS = 86_400
MAX_NAME_LENGTH = 60
# The index page's name, and the device names that Windows reserves.
RESERVED_NAME = re.compile(r"index\.html|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def folder_name(experiment: str) -> str:
    """Return the experiment's name if it is safe in a path, or else its safe characters and a unique hash."""
    safe = re.sub(r"[^\w.-]+", "-", experiment)[:MAX_NAME_LENGTH].strip(".-")
    if safe == experiment and not RESERVED_NAME.fullmatch(safe):
        return safe
    digest = hashlib.sha256(experiment.encode(errors="replace")).hexdigest()[:8]
    return f"{safe.replace('.', '-') or 'experiment'}-{digest}"


def find_previous_run(out: Path, experiment: str) -> str | None:
    """Return the name of the experiment's run that was published last, if it has any."""
    return next(iter(run_names(out / folder_name(experiment))), None)


def new_run_name(random_bytes: int = 2) -> str:
    return f"{run_name_at(datetime.now(UTC))}-{secrets.token_hex(random_bytes)}"


def run_name_at(timestamp: datetime) -> str:
    """Return the start of the name of a run published at this time. Names sort by time of publication."""
    utc = timestamp.astimezone(UTC)
    return f"{utc:%Y%m%dT%H%M%S}.{utc.microsecond // 1000:03}Z"


def require_output_folder(out: Path) -> None:
    if not out.is_dir():
        raise InputError(f"{out}: there is no such folder. Name the output folder that holds the readouts.")


def require_writable(out: Path, option: str = "--out") -> None:
    """Raise InputError if a run could not be written under `out`. This creates nothing, so it can be called early."""
    nearest = next(path for path in (out.absolute(), *out.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(
            f"{out}: readouts cannot be written here, because {nearest} is not a folder. Choose another {option}."
        )
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{out}: there is no permission to write here. Choose another {option}.")


def store_run(out: Path, experiment: str, run: str, files: Mapping[str, bytes | Path]) -> Path:
    """Write a run's files, each given as its content or as a file to copy, and return the new folder."""
    folder = out / folder_name(experiment) / run
    with _staging_folder(out) as staging:
        for name, content in files.items():
            _write(staging / name, content)
        folder.parent.mkdir(exist_ok=True)
        _sync_folder(staging)
        staging.rename(folder)
    _sync_folder(folder.parent)
    return folder


def replace_file(path: Path, content: bytes, *, durable: bool = True) -> None:
    """Write a file atomically. A file that can be rebuilt need not be `durable`, which saves a flush to disk."""
    with _staging_folder(path.parent) as staging:
        if durable:
            _write(staging / path.name, content)
        else:
            (staging / path.name).write_bytes(content)
        (staging / path.name).replace(path)


def remove_run(folder: Path) -> None:
    with _staging_folder(folder.parent.parent) as staging:
        folder.rename(staging / folder.name)


@contextmanager
def _staging_folder(out: Path) -> Iterator[Path]:
    """Yield a temporary hidden folder within `out`. It is on the same disk, so a rename from it is atomic."""
    staging = out / f"{STAGING_PREFIX}{secrets.token_hex(8)}"
    try:
        staging.mkdir(parents=True)
        _remove_abandoned_staging(out)
        yield staging
    except OSError as error:
        raise OutputError(f"{out}: writing failed: {error.strerror}. Earlier readouts are untouched.") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _remove_abandoned_staging(out: Path) -> None:
    """Remove the staging folders that killed runs left behind."""
    for leftover in (out / name for name in os.listdir(out) if STAGING_NAME.fullmatch(name)):  # noqa: PTH208
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime > ABANDONED_AFTER_SECONDS:
                shutil.rmtree(leftover)


def _sync_folder(folder: Path) -> None:
    """Flush a folder's entries to disk so that they survive a power cut, where the system supports that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _write(path: Path, content: bytes | Path) -> None:
    with path.open("wb") as file:
        if isinstance(content, bytes):
            file.write(content)
        else:
            with content.open("rb") as source:
                shutil.copyfileobj(source, file)
        file.flush()
        os.fsync(file.fileno())
