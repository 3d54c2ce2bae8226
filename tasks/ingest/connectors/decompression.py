"""Unpacks compressed files and zip archives, with limits on their size.

The compression is detected from a file's first bytes, because downloading can change either its name or its content.
"""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, BinaryIO

import pyarrow as pa

from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.file_names import format_by_name, is_data, uncompressed

CHUNK_BYTES = 1 << 20
COMPRESSIONS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    ".gz": (rb"\x1f\x8b", gzip.open),
    ".zst": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", partial(pa.input_stream, compression="zstd")),
    ".bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    ".xz": (rb"\xfd7zXZ\x00", lzma.open),
}
READ_BY_DUCKDB = (".gz", ".zst")
ABOUT_THE_DATA = r"(read_?me|licen[cs]e|copying|changelog|manifest)(\.\w+)?"
# Real logs shrink 5 to 50 times, so a limit on that ratio lets them through at any size.
ALWAYS_ALLOWED_BYTES, MAX_GROWTH, USUAL_GROWTH, MAX_MEMBERS = 200_000_000, 250, 50, 20_000
# Deflate can do no better than this.
GZIP_GROWTH, GZIP_SAMPLE_BYTES = 1032, 2_000_000


@dataclass
class UnpackLimit:
    """Limits what a file of this `size` may unpack to, nested archives included, and counts the bytes `unpacked`."""

    name: str
    size: int
    unpacked: int = 0

    def require(self, unpacked: int, packed: int) -> None:
        if unpacked > max(ALWAYS_ALLOWED_BYTES, MAX_GROWTH * packed):
            raise InputError(
                f"{self.name}: this file unpacks to over {ALWAYS_ALLOWED_BYTES // 10**6} MB "
                f"and over {MAX_GROWTH} times its size, "
                "which is too much to open safely. If it is real data, unpack it and point `path` at the files."
            )

    def chunks(self, stream: Any, packed: BinaryIO | None = None) -> Iterator[bytes]:
        """Yield decompressed bytes within the allowance. The position in the `packed` file shows an excess early."""
        own = 0
        while chunk := stream.read(CHUNK_BYTES):
            own, self.unpacked = own + len(chunk), self.unpacked + len(chunk)
            self.require(self.unpacked, self.size)
            self.require(own, packed.tell() if packed else self.size)
            yield chunk


def decompressed(name: str, path: Path, folder: Path, limit: UnpackLimit | None = None) -> Path:
    """Return the file itself if DuckDB can read it as it is, or else a decompressed copy in `folder`."""
    with path.open("rb") as packed:
        start, size = packed.read(10), path.stat().st_size
        found = next((suffix for suffix, (mark, _) in COMPRESSIONS.items() if re.match(mark, start)), None)
        if found is None and uncompressed(path) == path:
            return path
        if found is None and len(start) < 10:
            raise InputError(f"{name}: the file is cut short. Copy or export it again.")
        packed.seek(0)
        is_nested, limit = limit is not None, limit or UnpackLimit(name, size)
        with COMPRESSIONS[found][1](packed) if found else packed as stream:
            chunks = limit.chunks(stream, packed)
            if not (
                found in READ_BY_DUCKDB and found == path.suffix and format_by_name(path) in ("csv", "tsv", "jsonl")
            ):
                return _write_chunks(chunks, folder / uncompressed(path).name)
            # DuckDB takes the end of a Zstandard file for the end of its data. A gzip file is judged by how it starts.
            is_sampled = found == ".gz" and not is_nested
            for _ in () if is_sampled and size * GZIP_GROWTH <= ALWAYS_ALLOWED_BYTES else chunks:
                if is_sampled and GZIP_SAMPLE_BYTES < limit.unpacked < USUAL_GROWTH * packed.tell():
                    break
            return path


def extracted(name: str, path: Path, folder: Path) -> dict[str, Path]:
    """Unpack the data files of a zip archive into a folder, and return the copies by their names in the archive."""
    limit = UnpackLimit(name, path.stat().st_size)
    try:
        with zipfile.ZipFile(path) as archive:
            members = _select_data_members([entry.filename for entry in archive.infolist() if not entry.is_dir()])
            if not members:
                raise InputError(f"{name}: the archive holds no data file.")
            if len(members) > MAX_MEMBERS:
                raise InputError(
                    f"{name}: the archive has over {MAX_MEMBERS:,} files. Unpack it and point `path` at them."
                )
            limit.require(sum(archive.getinfo(member).file_size for member in members), limit.size)
            copies = {}
            for number, member in enumerate(members):
                with archive.open(member) as stream:
                    copy = _write_chunks(limit.chunks(stream), folder / str(number) / PurePath(member).name)
                copies[member] = decompressed(f"{name}/{member}", copy, copy.parent / "unpacked", limit)
            return copies
    except zipfile.BadZipFile as error:
        raise InputError(f"{name}: this is not a zip archive, or it is damaged or cut short.") from error
    except RuntimeError as error:
        raise InputError(
            f"{name}: the archive has a password, or an unsupported kind of compression. "
            "Unpack it and point `path` at the files."
        ) from error


def _select_data_members(members: list[str]) -> list[str]:
    """Return the members that are likeliest to be data, and not notes or pictures."""
    paths = {name: PurePosixPath(name) for name in sorted(members) if is_data(name)}
    candidates = [name for name, path in paths.items() if not re.fullmatch(ABOUT_THE_DATA, path.name, re.IGNORECASE)]
    known = [name for name in candidates if format_by_name(paths[name])]
    return known or candidates or list(paths)


def _write_chunks(chunks: Iterator[bytes], path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as target:
        target.writelines(chunks)
    return path
