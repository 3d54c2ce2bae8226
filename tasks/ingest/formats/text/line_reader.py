"""Reads a text file line by line, whatever its encoding and line endings."""

import codecs
import io
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import pyarrow as pa

from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.file_discovery import File, explaining_os_errors
from liftsift.tasks.ingest.raw_source import Notes
from liftsift.text_encoding import Encoding, detect_encoding

LONGEST_LINE = 2_000_000
SAMPLE_BYTES = 200_000
LAST_LINES, MAX_UNPACKED_BYTES = 300, 2_000_000
UTF_8, LATIN_1 = Encoding("utf-8"), Encoding("latin-1")


def encoding_of(file: File, given: str | None, *, thorough: bool = False) -> Encoding:
    """Detect a file's encoding from its start or, if `thorough`, from all of it that is not ASCII."""
    if given:
        return Encoding(given)
    found = detect_encoding(start := start_of(file))
    if not (found.guessed or (thorough and found == UTF_8 and not start.startswith(codecs.BOM_UTF8))):
        return found
    unusual = (line.encode("latin-1") for line in lines(file, LATIN_1) if not line.isascii())
    return detect_encoding(b"".join(islice(unusual, 10_000)) + b"\n")


def lines(file: File, encoding: Encoding) -> Iterator[str]:
    with explaining_os_errors(file.name), pa.input_stream(str(file.readable)) as stream:
        text = io.TextIOWrapper(stream, encoding=encoding.name, errors="liftsift-mark")
        for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE + 1), ""), 1):
            if len(line) > LONGEST_LINE:
                raise InputError(
                    f"{file.name}, line {number:,}: this line is longer than the limit of 2 MB. "
                    "Check that the file has a line break after each row."
                )
            if "\0" in line:
                raise InputError(
                    f"{file.name}, line {number:,}: this is not {encoding.name} text. "
                    "Save the file as UTF-8, or set the source's `encoding` or `format`."
                )
            # Old programs end a file with Ctrl-Z, and joined files keep their byte-order marks.
            yield line.lstrip("\ufeff").rstrip("\x1a")


def read_unterminated_end(file: File, encoding: Encoding) -> list[str]:
    """Return the last lines of a file that has no final line break. A large compressed file is not searched."""
    with explaining_os_errors(file.name), pa.input_stream(str(file.readable)) as stream:
        if stream.seekable() and not encoding.name.startswith(("utf-16", "utf-32")):
            stream.seek(max(stream.size() - SAMPLE_BYTES // 4, 0))
            last = stream.read().decode(encoding.name, "replace").rstrip("\x1a").splitlines(keepends=True)[1:]
        else:
            is_near = stream.seekable() or file.readable.stat().st_size <= MAX_UNPACKED_BYTES
            last = list(deque(filter(None, lines(file, encoding)), LAST_LINES)) if is_near else []
    return last[-LAST_LINES:] if last and not last[-1].endswith(("\n", "\r")) else []


def as_utf8(file: File, given: str | None, copy: Path, notes: Notes) -> File:
    """Return the file itself if it starts as plain UTF-8, or else a copy in UTF-8."""
    encoding = encoding_of(file, given)
    if encoding == UTF_8 and not start_of(file).startswith(codecs.BOM_UTF8):
        return file
    note_encoding(notes, encoding)
    with copy.open("w", encoding="utf-8") as target:
        target.writelines(lines(file, encoding))
    return replace(file, readable=copy)


def start_of(file: File) -> bytes:
    with explaining_os_errors(file.name), pa.input_stream(str(file.readable)) as stream:
        return bytes(stream.read(SAMPLE_BYTES))


def note_encoding(notes: Notes, encoding: Encoding) -> None:
    if encoding.guessed:
        notes.warn(f"is not UTF-8, and was read as {encoding.name}. If names look wrong, set its `encoding`")
    elif encoding != UTF_8:
        notes.add(f"{encoding.name} text")


codecs.register_error("liftsift-mark", lambda error: ("\0", getattr(error, "end", 0)))
