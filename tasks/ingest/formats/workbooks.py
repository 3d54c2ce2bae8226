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
from liftsift.tasks.ingest.connectors.decompression import UnpackLimit
from liftsift.tasks.ingest.connectors.file_discovery import File, explaining_os_errors
from liftsift.tasks.ingest.formats import workbook_process
from liftsift.tasks.ingest.formats.file_and_sheet_columns import count_in_header, without_origin_columns
from liftsift.tasks.ingest.formats.text.header_detection import (
    MAX_TITLE_LINES,
    SAMPLE_ROWS,
    Row,
    data_rows,
    find_header,
)
from liftsift.tasks.ingest.formats.text.read_cells_as_text import TextTable
from liftsift.tasks.ingest.raw_source import SHEET, Notes

# A cell takes at least 2 bytes of a real file, and up to about 110 of memory.
ALWAYS_ALLOWED_BYTES, MAX_GROWTH = 700_000_000, 80


def read_workbook(source: Source, wanted: Collection[str], file: File, scratch: Path) -> list[TextTable]:
    """Read the sheet that `table` names, or else the only one that has the source's columns, or else any with data.

    If `_sheet` is `wanted`, read every sheet that has the columns.
    """
    named = _copy_sheets(file, source.table, scratch).items()
    found = [sheet for name, cells in named if (sheet := _open_sheet(source, replace(file, sheet=name), cells))]
    if not found:
        raise InputError(f"{file.name}: the {'sheet' if source.table else 'workbook'} is empty.")
    if SHEET in map(normalize_name, wanted) and not any(
        count_in_header(sheet.header.names, [SHEET]) for sheet in found
    ):
        return _keep_sheets_with_columns(found, without_origin_columns(wanted))
    best = max(sheet.header.fit[:2] for sheet in found)
    found = [sheet for sheet in found if sheet.header.fit[:2] == best]
    if len(found) > 1:
        raise InputError(
            f"{file.name}: say which sheet to read, with `table`. It could be "
            f"{join_names((quote(sheet.file.sheet) for sheet in found), joiner='or')}. "
            f"To read them all, name the column {SHEET}, which holds each row's sheet, as in `variant: {SHEET}`."
        )
    return found


def _keep_sheets_with_columns(sheets: list[TextTable], wanted: list[str]) -> list[TextTable]:
    """Return the sheets with the most of the wanted columns, and warn of others with at least half as many."""
    counts = [count_in_header(sheet.header.names, wanted) for sheet in sheets]
    kept = [sheet for sheet, count in zip(sheets, counts, strict=True) if count == max(counts)]
    for sheet, count in zip(sheets, counts, strict=True):
        if max(counts) / 2 <= count < max(counts):
            name = quote(sheet.file.sheet)
            kept[0].notes.warn(f"was read without the sheet {name}, which has only some of the needed columns")
    return [replace(sheet, file=replace(sheet.file, name=_describe_sheet(sheet.file))) for sheet in kept]


def _open_sheet(source: Source, file: File, cells: Path) -> TextTable | None:
    sample = list(islice(_rows(cells), (source.header_line or MAX_TITLE_LINES) + SAMPLE_ROWS))
    if not (header := find_header(sample, without_origin_columns(source.key_columns), source.header_line)):
        return None
    notes = Notes([f"the sheet {quote(file.sheet)}"])
    return TextTable(
        file, header, sample, lambda: data_rows(_rows(cells), header, f"{_describe_sheet(file)}, row"), notes=notes
    )


def _describe_sheet(file: File) -> str:
    return f"{file.name}, sheet {quote(file.sheet)}"


def _copy_sheets(file: File, wanted: str | None, scratch: Path) -> dict[str, Path]:
    """Copy the `wanted` sheet, or all visible ones, to JSON Lines files in another process. Return them by name."""
    max_bytes = max(ALWAYS_ALLOWED_BYTES, MAX_GROWTH * file.readable.stat().st_size)
    request = {
        "workbook": str(file.readable),
        "folder": mkdtemp(dir=scratch),
        "wanted": wanted,
        "max_bytes": max_bytes,
    }
    with explaining_os_errors(file.name):
        # Only the archive's list is read here. A damaged one is left for the reader to refuse.
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(file.readable) as archive:
            limit = UnpackLimit(file.name, file.readable.stat().st_size)
            limit.require(sum(member.file_size for member in archive.infolist()), limit.size)
        command = [sys.executable, "-P", workbook_process.__file__]
        done = subprocess.run(command, input=json.dumps(request).encode(), capture_output=True, check=False)
        found = json.loads(done.stdout) if done.returncode == 0 else {}
        if "errno" in found:
            raise OSError(found["errno"], found["cause"])
    if done.returncode < 0 or re.search(rb"MemoryError|memory allocation|capacity overflow", done.stderr):
        raise InputError(
            f"{file.name}: its cells would take over {max_bytes / 1e9:.1f} GB of memory, which is the limit. "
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
