"""Finds a source's local files, detects their format, and fingerprints their content."""

import glob
import hashlib
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path, PurePath
from typing import Any

import xxhash

from liftsift.engine import in_threads
from liftsift.errors import InputError, TransientError, suggest_name
from liftsift.tasks.ingest.connectors.decompression import decompressed, extracted
from liftsift.tasks.ingest.connectors.file_names import format_by_name as format_by_name
from liftsift.tasks.ingest.connectors.file_names import is_data, partitions_of, stem_of
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter

DIGESTS: dict[str, Callable[..., Any]] = {"sha256": hashlib.sha256, "xxh128": xxhash.xxh128}
# SHA-256 takes as long as scanning the data does.
MAX_SHA_BYTES = 100_000_000


@dataclass(frozen=True)
class File:
    """One file of a source. Messages call it `name`.

    `path` is the file or its download, and `readable` is that or an unpacked copy. If only part of it was downloaded,
    `skipped_rows` counts the rows before that part. A `member` of an archive, or a `sheet` of a workbook, is a file of
    its own with the `path` of the whole.
    """

    name: str
    path: Path
    readable: Path
    size: int
    modified: int
    skipped_rows: int = 0
    member: str | None = None
    sheet: str | None = None

    @property
    def stem(self) -> str:
        return stem_of(PurePath(self.member) if self.member else self.path)

    @property
    def partitions(self) -> dict[str, str | None]:
        """The columns that its folders stand for."""
        return partitions_of(self.path.absolute().parent / (self.member or self.path.name))

    @property
    def format(self) -> str | None:
        """The format that its name shows, or the name of the one file packed within it."""
        return format_by_name(self.readable) or format_by_name(self.path)

    @property
    def pattern(self) -> str:
        return escape_pattern(self.readable)


def escape_pattern(path: Path) -> str:
    """Return a path for DuckDB, which would otherwise expand any * or [ in it."""
    return glob.escape(str(path.absolute()))


def matching_paths(pattern: str, folder: Path) -> list[Path]:
    """Return the files that a path or glob names, in order."""
    path = folder / Path(pattern).expanduser()
    if path.is_dir():
        raise InputError(
            f"{path}: this is a folder. Select its files with a glob pattern, such as {Path(pattern) / '*.parquet'}."
        )
    # Path.glob takes no absolute pattern, and matches hidden files.
    expanded = str(Path(pattern).expanduser())
    found = glob.glob(expanded, root_dir=folder, recursive=True)  # noqa: PTH207
    paths = [path] if path.exists() else sorted(folder / name for name in found if is_data(name, expanded))
    paths = [match for match in paths if match.is_file()]
    if not paths:
        raise InputError(_explain_missing_file(path))
    return paths


def find_files(
    pattern: str, folder: Path, scratch: Path, partition_filter: PartitionFilter | None = None
) -> list[File]:
    """Return the data files that a path or glob names. Archives are unpacked into `scratch`."""
    names = list(map(str, matching_paths(pattern, folder)))
    names = partition_filter.names(names) if partition_filter else names
    found = in_threads(lambda n: files_in(names[n], Path(names[n]), scratch / str(n)), range(len(names)))
    return [file for files in found for file in files]


def files_in(name: str, path: Path, scratch: Path) -> list[File]:
    """Return the file, or the members of a zip archive. A sole member takes the archive's name."""
    if path.suffix.lower() != ".zip":
        return [opened(name, path, scratch)]
    with explaining_os_errors(name):
        status, copies = path.stat(), extracted(name, path, scratch)
    whole = File(name, path, path, status.st_size, status.st_mtime_ns)
    if len(copies) == 1:
        return [replace(whole, readable=copy) for copy in copies.values()]
    return [replace(whole, name=f"{name}/{member}", readable=copy, member=member) for member, copy in copies.items()]


def opened(name: str, path: Path, scratch: Path) -> File:
    with explaining_os_errors(name):
        status = path.stat()
        return File(name, path, decompressed(name, path, scratch), status.st_size, status.st_mtime_ns)


def format_of(files: list[File]) -> str:
    formats = {file.format: file.name for file in files}
    if None in formats:
        raise InputError(
            f"{formats[None]}: the format cannot be detected from the file's name. "
            "Set the source's `format` to csv, tsv, parquet, jsonl, excel, stata or duckdb."
        )
    if len(formats) > 1:
        one, other, *_ = formats.values()
        fix = "Choose one with `table`" if any(file.member for file in files) else "Make `path` match only one format"
        raise InputError(f"{one} and {other} differ in format. {fix}.")
    return str(next(iter(formats)))


def fingerprint(files: list[File], shared_since: float | None = None) -> str:
    """Return a digest of the files' bytes or, for large Parquet files, of their footers, sizes and times.

    The runs of one sweep, which pass the time at which it began, read an unchanged file only once in each process.
    """
    files = list({file.path: file for file in files}.values())
    require_unchanged(files)
    name = "xxh128" if sum(file.size for file in files) > MAX_SHA_BYTES else "sha256"
    algorithm = DIGESTS[name]
    if name != "sha256" and all(footers := [_footer(file) for file in files]):
        listed = [f"{file.size} {file.modified} {footer}" for file, footer in zip(files, footers, strict=True)]
        return f"footers:{algorithm(' '.join(listed).encode()).hexdigest()}"
    digests = [
        _shared_digest(file, algorithm, shared_since)
        if shared_since
        else content_digest(file.name, file.path, algorithm)
        for file in files
    ]
    return f"{name}:{digests[0] if len(digests) == 1 else algorithm(''.join(digests).encode()).hexdigest()}"


@lru_cache(maxsize=4096)
def _shared_digest(file: File, algorithm: Callable[..., Any], since: float) -> str:
    return content_digest(file.name, file.path, algorithm)


def content_digest(name: str, path: Path, algorithm: Callable[..., Any]) -> str:
    with explaining_os_errors(name), path.open("rb") as stream:
        return str(hashlib.file_digest(stream, algorithm).hexdigest())


def _footer(file: File) -> str | None:
    """Return a digest of a Parquet file's footer, or None if the file does not end as Parquet does."""
    with explaining_os_errors(file.name), file.path.open("rb") as stream:
        stream.seek(max(file.size - 8, 0))
        length, mark = int.from_bytes(stream.read(4), "little"), stream.read()
        stream.seek(max(file.size - 8 - length, 0))
        return xxhash.xxh128(stream.read()).hexdigest() if mark == b"PAR1" else None


def require_unchanged(files: list[File]) -> None:
    for file in files:
        status = file.path.stat() if file.path.exists() else None
        if status is None or (status.st_size, status.st_mtime_ns) != (file.size, file.modified):
            raise TransientError(
                f"{file.name}: the file changed while it was being read. Run again once it is complete."
            )


@contextmanager
def explaining_os_errors(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or str(error)
        if isinstance(error, EOFError) or "Truncated" in cause:
            raise InputError(f"{path}: the file is cut short. Copy or export it again.") from error
        raise InputError(f"{path}: the file cannot be read: {cause.rstrip('.')}.") from error


def _explain_missing_file(path: Path) -> str:
    if glob.escape(str(path)) != str(path):
        return f"{path}: no file matches this pattern. Paths are relative to the spec."
    neighbours = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggest_name(path.name, neighbours, what="files")
    return f"{path}: there is no such file. {hint if hint.endswith('?') else 'Paths are relative to the spec.'}"
