"""The output folder. A reader sees each run and each page whole, or not at all."""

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

INDEX_FILE = "index.html"
STAGING = ".staging-"
STAGED = re.compile(re.escape(STAGING) + "[0-9a-f]{16}")
ABANDONED_AFTER_SECONDS = 86_400
LONGEST_NAME = 60
# Windows keeps the device names for itself.
RESERVED = re.compile(r"index\.html|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def folder_name(experiment: str) -> str:
    """The name itself if it is safe in a path. Otherwise what is safe of it, and a hash that keeps it distinct."""
    safe = re.sub(r"[^\w.-]+", "-", experiment)[:LONGEST_NAME].strip(".-")
    if safe == experiment and not RESERVED.fullmatch(safe):
        return safe
    digest = hashlib.sha256(experiment.encode(errors="replace")).hexdigest()[:8]
    return f"{safe.replace('.', '-') or 'experiment'}-{digest}"


def new_run_name() -> str:
    return f"{run_name_at(datetime.now(UTC))}-{secrets.token_hex(2)}"


def run_name_at(moment: datetime) -> str:
    """How a run's name starts, so that names sort by the time of publication."""
    utc = moment.astimezone(UTC)
    return f"{utc:%Y%m%dT%H%M%S}.{utc.microsecond // 1000:03}Z"


def require_writable(out: Path) -> None:
    """Refuse a folder that cannot take a run, before the work is done and without creating anything."""
    nearest = next(path for path in (out.absolute(), *out.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{out}: readouts cannot go here, because {nearest} is not a folder. Choose another --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{out}: there is no permission to write here. Choose another --out.")


def store_run(out: Path, experiment: str, run: str, files: Mapping[str, bytes | Path]) -> Path:
    folder = out / folder_name(experiment) / run
    with _staged(out) as staging:
        for name, content in files.items():
            _write(staging / name, content)
        folder.parent.mkdir(exist_ok=True)
        _sync(staging)
        staging.rename(folder)
    _sync(folder.parent)
    return folder


def replace_file(path: Path, content: bytes) -> None:
    with _staged(path.parent) as staging:
        _write(staging / path.name, content)
        (staging / path.name).replace(path)


def remove_run(folder: Path) -> None:
    with _staged(folder.parent.parent) as staging:
        folder.rename(staging / folder.name)


@contextmanager
def _staged(out: Path) -> Iterator[Path]:
    """A hidden folder on the same disk, from which a rename is atomic."""
    staging = out / f"{STAGING}{secrets.token_hex(8)}"
    try:
        staging.mkdir(parents=True)
        _sweep(out)
        yield staging
    except OSError as error:
        raise OutputError(f"{out}: writing failed: {error.strerror}. Earlier readouts are untouched.") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _sweep(out: Path) -> None:
    """Remove what killed runs left behind."""
    for leftover in (out / name for name in os.listdir(out) if STAGED.fullmatch(name)):  # noqa: PTH208
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime > ABANDONED_AFTER_SECONDS:
                shutil.rmtree(leftover)


def _sync(folder: Path) -> None:
    """So that a folder's entries outlast a power cut, where the system can do that."""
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
