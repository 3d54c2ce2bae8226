"""Reads Excel and OpenDocument workbooks, and chooses which of their sheets hold the data."""

import json
import re
import subprocess
import sys
import zipfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from tempfile import mkdtemp

from liftsift.errors import InputError, suggest_name
from liftsift.formatting import join_names, normalize_name, quote
from liftsift.spec import Source
from liftsift.tasks.ingest.connectors.decompression import Allowance
from liftsift.tasks.ingest.connectors.file_discovery import File, explaining_os_errors
from liftsift.tasks.ingest.formats import workbook_process
from liftsift.tasks.ingest.formats.file_and_sheet_columns import count_in_header, stored
from liftsift.tasks.ingest.formats.text.header_detection import (
    MAX_TITLE_LINES,
    SAMPLE_ROWS,
    Row,
    data_rows,
    find_header,
)
from liftsift.tasks.ingest.formats.text.read_cells_as_text import Sheet
from liftsift.tasks.ingest.raw_source import SHEET, Notes

# A cell takes at least 2 bytes of a real file, and up to about 110 of memory.
ALWAYS_BYTES, MAX_GROWTH = 700_000_000, 80


def read_workbook(source: Source, wanted: Collection[str], file: File, scratch: Path) -> list[Sheet]:
    """Read the sheet that `table` names, or else the only one that has the source's columns, or else any with data.

    If `_sheet` is `wanted`, every sheet that has the columns.
    """
    named = _sheets(file, source.table, scratch).items()
    found = [sheet for name, cells in named if (sheet := _sheet(source, replace(file, sheet=name), cells))]
    if not found:
        raise InputError(f"{file.name}: the {'sheet' if source.table else 'workbook'} is empty.")
    if SHEET in map(normalize_name, wanted) and not any(count_in_header(each.header.names, [SHEET]) for each in found):
        return _with_columns(found, stored(wanted))
    best = max(each.header.fit[:2] for each in found)
    found = [each for each in found if each.header.fit[:2] == best]
    if len(found) > 1:
        raise InputError(
            f"{file.name}: say which sheet to read, with `table`. It could be "
            f"{join_names((quote(each.file.sheet) for each in found), joiner='or')}. "
            f"To read them all, name the column {SHEET}, which holds each row's sheet, as in `variant: {SHEET}`."
        )
    return found


def _with_columns(sheets: list[Sheet], wanted: list[str]) -> list[Sheet]:
    shares = [count_in_header(each.header.names, wanted) for each in sheets]
    kept = [each for each, share in zip(sheets, shares, strict=True) if share == max(shares)]
    near = [each for each, share in zip(sheets, shares, strict=True) if max(shares) / 2 <= share < max(shares)]
    warning = "was read without the sheet {}, which has only some of the needed columns"
    kept[0].notes.add((), (warning.format(quote(each.file.sheet)) for each in near))
    return [replace(each, file=replace(each.file, name=_named(each.file))) for each in kept]


def _sheet(source: Source, file: File, cells: Path) -> Sheet | None:
    sample = list(islice(_rows(cells), (source.header_line or MAX_TITLE_LINES) + SAMPLE_ROWS))
    if not (header := find_header(sample, stored(source.key_columns), source.header_line)):
        return None
    notes = Notes([f"the sheet {quote(file.sheet)}"])
    return Sheet(file, header, sample, lambda: data_rows(_rows(cells), header, f"{_named(file)}, row"), notes=notes)


def _named(file: File) -> str:
    return f"{file.name}, sheet {quote(file.sheet)}"


def _sheets(file: File, wanted: str | None, scratch: Path) -> dict[str, Path]:
    most_bytes = max(ALWAYS_BYTES, MAX_GROWTH * file.readable.stat().st_size)
    request = {
        "workbook": str(file.readable),
        "folder": mkdtemp(dir=scratch),
        "wanted": wanted,
        "most_bytes": most_bytes,
    }
    with explaining_os_errors(file.name):
        # Only the archive's list is read here. A damaged one is left for the reader to refuse.
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(file.readable) as archive:
            allowance = Allowance(file.name, file.readable.stat().st_size)
            allowance.require(sum(each.file_size for each in archive.infolist()), allowance.size)
        command = [sys.executable, "-P", workbook_process.__file__]
        done = subprocess.run(command, input=json.dumps(request).encode(), capture_output=True, check=False)
        found = json.loads(done.stdout) if done.returncode == 0 else {}
        if "errno" in found:
            raise OSError(found["errno"], found["cause"])
    if done.returncode < 0 or re.search(rb"MemoryError|memory allocation|capacity overflow", done.stderr):
        raise InputError(
            f"{file.name}: its cells would take over {most_bytes / 1e9:.1f} GB of memory, which is the limit. "
            "Delete any stray cell far below or beside the data, or save the sheet as CSV."
        )
    if "files" not in found:
        raise InputError(
            f"{file.name}: this is not a workbook, or it is damaged or locked by a password. "
            "Save it again with no password, or as CSV."
        )
    if wanted and not found["files"]:
        hint = suggest_name(wanted, found["names"], what="sheets")
        raise InputError(f"{file.name}: there is no sheet {quote(wanted)}. {hint}")
    return {name: Path(copy) for name, copy in found["files"].items()}


def _rows(cells: Path) -> Iterator[Row]:
    with cells.open() as lines:
        yield from enumerate(map(json.loads, lines), 1)
