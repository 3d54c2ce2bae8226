"""A script that copies a workbook's sheets to JSON Lines files, and prints what it found as JSON.

Calamine allocates every cell between a sheet's corners, and aborts its process when memory runs out. So it runs in a
process of its own, with a memory limit. The request is JSON on standard input.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from liftsift.formatting import normalize_name

# A workbook keeps 15 digits of a number. Longer ones are written with an exponent, so that they are refused as ids.
EXACT_BELOW = 1e15
# What a cell takes in memory, even an empty one.
CELL_BYTES = 32


def main(workbook: str, folder: str, wanted: str | None, max_bytes: int) -> dict[str, Any]:
    _limit_memory(max_bytes)
    with Path(workbook).open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    files = {}
    for number, sheet in enumerate(book.sheets_metadata):
        if (
            normalize_name(sheet.name) == normalize_name(wanted)
            if wanted
            else sheet.visible == SheetVisibleEnum.Visible
        ):
            files[sheet.name] = str(file := Path(folder, f"{number}.jsonl"))
            max_bytes -= _copy(book.get_sheet_by_index(number), file, max_bytes)
    return {"names": book.sheet_names, "files": files}


def _copy(sheet: CalamineSheet, file: Path, max_bytes: int) -> int:
    """Write a sheet's rows from its cell A1, one to a line, and return the bytes that count against the limit."""
    (_, left), (bottom, right) = sheet.start or (0, 0), sheet.end or (0, 0)
    size = (bottom + 1) * (right + 1) * CELL_BYTES
    if size > max_bytes:
        raise MemoryError
    with file.open("w") as target:
        for row in sheet.iter_rows() if sheet.start else ():
            is_blank = row.count("") == len(row)
            print(json.dumps([] if is_blank else [""] * left + list(map(_text, row))), file=target)
    return max(size, file.stat().st_size)


def _limit_memory(max_bytes: int) -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (max_bytes, max_bytes))


def _text(cell: object) -> str:
    if not isinstance(cell, float | int) or isinstance(cell, bool):
        return str(cell).lower() if isinstance(cell, bool) else str(cell)
    if abs(cell) >= EXACT_BELOW:
        return f"{cell:.16E}"
    return str(int(cell)) if cell % 1 == 0 else repr(cell)


if __name__ == "__main__":
    try:
        print(json.dumps(main(**json.load(sys.stdin))))
    except CalamineError as error:
        if "limit exceeded" in str(error).lower():
            raise MemoryError from error
        print(json.dumps({"damaged": True}))
    except OSError as error:
        print(json.dumps({"errno": error.errno, "cause": error.strerror or str(error)}))
