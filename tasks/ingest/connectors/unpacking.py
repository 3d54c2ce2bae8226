"""Compressed files and archives. A file's first bytes tell its compression, since downloads change one or the other."""

import bz2
import gzip
import lzma
import re
import shutil
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

import pyarrow as pa

from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.names import format_by_name, is_data, uncompressed

CHUNK_BYTES = 1 << 20
COMPRESSIONS: dict[str, tuple[bytes, Callable[[str], Any]]] = {
    ".gz": (rb"\x1f\x8b", gzip.open),
    ".zst": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", partial(pa.input_stream, compression="zstd")),
    ".bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    ".xz": (rb"\xfd7zXZ\x00", lzma.open),
}
READ_BY_DUCKDB = (".gz", ".zst")
ABOUT_THE_DATA = r"(read_?me|licen[cs]e|copying|changelog|manifest)(\.\w+)?"


def decompressed(name: str, path: Path, folder: Path) -> Path:
    """The file itself if DuckDB can read it as it lies, and else a copy in `folder`."""
    with path.open("rb") as stream:
        start = stream.read(10)
    found = next((suffix for suffix, (mark, _) in COMPRESSIONS.items() if re.match(mark, start)), None)
    if found is None and uncompressed(path) == path:
        return path
    if found is None and len(start) < 10:
        raise InputError(f"{name}: the file is cut short. Copy or export it again.")
    with COMPRESSIONS[found][1](str(path)) if found else path.open("rb") as stream:
        if found in READ_BY_DUCKDB and found == path.suffix and format_by_name(path) in ("csv", "tsv", "jsonl"):
            # DuckDB takes the end of a Zstandard file for the end of its data.
            while found == ".zst" and stream.read(CHUNK_BYTES):
                pass
            return path
        return _copied(stream, folder / uncompressed(path).name)


def extracted(name: str, path: Path, folder: Path) -> dict[str, Path]:
    """Copies of the data in a zip archive, by their names within it."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = _data_among([each.filename for each in archive.infolist() if not each.is_dir()])
            if not members:
                raise InputError(f"{name}: the archive holds no file of data.")
            copies = {}
            for number, member in enumerate(members):
                with archive.open(member) as stream:
                    copy = _copied(stream, folder / str(number) / PurePath(member).name)
                copies[member] = decompressed(f"{name}/{member}", copy, copy.parent / "unpacked")
            return copies
    except zipfile.BadZipFile as error:
        raise InputError(f"{name}: this is not a zip archive, or it is damaged or cut short.") from error
    except RuntimeError as error:
        raise InputError(
            f"{name}: the archive has a password, or a rare kind of compression. Unpack it, and name the files."
        ) from error


def _data_among(members: list[str]) -> list[str]:
    """Notes and pictures are left out where something else is likelier to be the data."""
    paths = {name: PurePosixPath(name) for name in sorted(members) if is_data(name)}
    unread = [name for name, path in paths.items() if not re.fullmatch(ABOUT_THE_DATA, path.name, re.IGNORECASE)]
    known = [name for name in unread if format_by_name(paths[name])]
    return known or unread or list(paths)


def _copied(stream: Any, path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as target:
        shutil.copyfileobj(stream, target, CHUNK_BYTES)
    return path
