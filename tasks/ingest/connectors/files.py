"""The files behind a source: finding them, telling their format, and fingerprinting them."""

import glob
import hashlib
import lzma
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import xxhash

from liftsift.errors import InputError, TransientError, suggestion
from liftsift.tasks.ingest.connectors.sieve import Sieve

FORMATS = {
    **dict.fromkeys((".csv", ".txt", ".dat"), "csv"),
    **dict.fromkeys((".tsv", ".tab"), "tsv"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "excel"),
    ".dta": "stata",
    **dict.fromkeys((".duckdb", ".ddb", ".db"), "duckdb"),
}
READ_BY_DUCKDB = (".gz", ".zst")
UNPACKED_FIRST = {".bz2": "bz2", ".xz": "xz", ".zip": "zip"}
MARKERS = ("_SUCCESS", "_metadata", "_common_metadata")
DIGESTS: dict[str, Callable[..., Any]] = {"sha256": hashlib.sha256, "xxh128": xxhash.xxh128}
# SHA-256 takes as long as scanning the data does.
MOST_SHA_BYTES = 100_000_000


@dataclass(frozen=True)
class File:
    """The user knows it as `name`. `path` is the file or its download, and `readable` that or an unpacked copy.

    A download of part of a file has `rows_left` out before its first.
    """

    name: str
    path: Path
    readable: Path
    size: int
    modified: int
    rows_left: int = 0

    @property
    def pattern(self) -> str:
        """The path for DuckDB, which would otherwise expand any * or [ in it."""
        return glob.escape(str(self.readable.absolute()))


def matching_paths(pattern: str, folder: Path) -> list[Path]:
    """The files that a path or glob names, in order."""
    path = folder / Path(pattern).expanduser()
    if path.is_dir():
        raise InputError(
            f"{path}: this is a folder. Name its files with a glob, such as {Path(pattern) / '*.parquet'}."
        )
    # Path.glob takes no absolute pattern, and matches hidden files.
    found = glob.glob(str(Path(pattern).expanduser()), root_dir=folder, recursive=True)  # noqa: PTH207
    paths = [path] if path.exists() else sorted(folder / name for name in found if not is_marker(name))
    paths = [each for each in paths if each.is_file()]
    if not paths:
        raise InputError(_absence(path))
    return paths


def is_marker(name: str) -> bool:
    """Spark and Excel leave files of their own beside the data."""
    return Path(name).name in MARKERS or Path(name).name.startswith("~$")


def find_files(pattern: str, folder: Path, scratch: Path, sieve: Sieve | None = None) -> list[File]:
    """`scratch` receives unpacked copies."""
    names = list(map(str, matching_paths(pattern, folder)))
    return [opened(name, Path(name), scratch / str(n)) for n, name in enumerate(sieve.names(names) if sieve else names)]


def opened(name: str, path: Path, scratch: Path) -> File:
    with explaining_os_errors(name):
        status = path.stat()
        return File(name, path, _unpacked(name, path, scratch), status.st_size, status.st_mtime_ns)


def format_of(files: list[File]) -> str:
    formats = {format_by_name(file.path): file.name for file in files}
    if None in formats:
        raise InputError(
            f"{formats[None]}: the name does not tell its format. "
            "liftsift reads csv, tsv, parquet, jsonl, excel, stata and duckdb; say which with the source's `format`."
        )
    if len(formats) > 1:
        one, other, *_ = formats.values()
        raise InputError(f"{one} and {other} differ in format. Narrow the glob to one kind of file.")
    return str(next(iter(formats)))


def fingerprint(files: list[File], *, by_footers: bool = True) -> str:
    """A digest of the files' bytes, or for large Parquet files of their footers, sizes and times."""
    require_unchanged(files)
    digests, name = [], "xxh128" if sum(file.size for file in files) > MOST_SHA_BYTES else "sha256"
    algorithm = DIGESTS[name]
    if by_footers and name != "sha256" and all(footers := [_footer(file) for file in files]):
        listed = [f"{file.size} {file.modified} {footer}" for file, footer in zip(files, footers, strict=True)]
        return f"footers:{algorithm(' '.join(listed).encode()).hexdigest()}"
    for file in files:
        with explaining_os_errors(file.name), file.path.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, algorithm).hexdigest())
    return f"{name}:{digests[0] if len(digests) == 1 else algorithm(''.join(digests).encode()).hexdigest()}"


def _footer(file: File) -> str | None:
    """A Parquet file ends with its footer, the length of that, and a mark."""
    with explaining_os_errors(file.name), file.path.open("rb") as stream:
        stream.seek(max(file.size - 8, 0))
        length, mark = int.from_bytes(stream.read(4), "little"), stream.read()
        stream.seek(max(file.size - 8 - length, 0))
        return xxhash.xxh128(stream.read()).hexdigest() if mark == b"PAR1" else None


def require_unchanged(files: list[File]) -> None:
    for file in files:
        status = file.path.stat() if file.path.exists() else None
        if status is None or (status.st_size, status.st_mtime_ns) != (file.size, file.modified):
            raise TransientError(f"{file.name}: the file changed while it was being read. Run again once it is whole.")


@contextmanager
def explaining_os_errors(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, lzma.LZMAError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise InputError(f"{path}: the file cannot be read: {cause.rstrip('.')}.") from error


def format_by_name(path: Path) -> str | None:
    packed = path.suffix.lower() in (*READ_BY_DUCKDB, *UNPACKED_FIRST)
    return FORMATS.get((path.with_suffix("") if packed else path).suffix.lower())


def _unpacked(name: str, path: Path, folder: Path) -> Path:
    compression = UNPACKED_FIRST.get(path.suffix.lower())
    if compression is None:
        return path
    if compression == "zip":
        with zipfile.ZipFile(path) as archive:
            if len(archive.namelist()) != 1:
                raise InputError(f"{name}: the archive must hold exactly one file. Unpack it, and name the files.")
    folder.mkdir(parents=True, exist_ok=True)
    with path.open("rb") as packed, (folder / path.stem).open("wb") as target:
        shutil.copyfileobj(fsspec.compression.compr[compression](packed, mode="r"), target)
    return folder / path.stem


def _absence(path: Path) -> str:
    if glob.escape(str(path)) != str(path):
        return f"{path}: no file matches this pattern. Paths are relative to the spec."
    neighbours = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggestion(path.name, neighbours, what="files")
    return f"{path}: there is no such file. {hint if hint.endswith('?') else 'Paths are relative to the spec.'}"
