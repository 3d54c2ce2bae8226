"""Excel and OpenDocument workbooks."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from liftsift.errors import InputError, suggestion
from liftsift.formats import listing, quoted
from liftsift.spec import Source
from liftsift.spec.values import folded
from liftsift.tasks.ingest.connectors.files import File, explaining_os_errors
from liftsift.tasks.ingest.formats.grids import MOST_TITLE_LINES, SAMPLE_ROWS, Row, data_rows, find_header
from liftsift.tasks.ingest.formats.origins import share_among, stored
from liftsift.tasks.ingest.formats.sheets import Sheet
from liftsift.tasks.ingest.scan import SHEET, Notes

# A workbook keeps 15 digits of a number. Longer ones stay in a form that no id is allowed to have.
EXACT_BELOW = 1e15


def read_workbook(source: Source, wanted: Collection[str], file: File) -> list[Sheet]:
    """The sheet that `table` names, or the only one that has the source's columns, or else any data.

    If `_sheet` is `wanted`, every sheet that has the columns.
    """
    named = _sheets(file, source.table).items()
    found = [sheet for name, cells in named if (sheet := _sheet(source, replace(file, sheet=name), cells))]
    if not found:
        raise InputError(f"{file.name}: the {'sheet' if source.table else 'workbook'} is empty.")
    if SHEET in map(folded, wanted) and not any(share_among(each.header.names, [SHEET]) for each in found):
        return _with_columns(found, stored(wanted))
    best = max(each.header.fit[:2] for each in found)
    found = [each for each in found if each.header.fit[:2] == best]
    if len(found) > 1:
        raise InputError(
            f"{file.name}: say which sheet to read, with `table`. It could be "
            f"{listing((quoted(each.file.sheet) for each in found), joiner='or')}. "
            f"To read them all, use the column {SHEET}, which has each row's sheet."
        )
    return found


def _with_columns(sheets: list[Sheet], wanted: list[str]) -> list[Sheet]:
    shares = [share_among(each.header.names, wanted) for each in sheets]
    kept = [each for each, share in zip(sheets, shares, strict=True) if share == max(shares)]
    near = [each for each, share in zip(sheets, shares, strict=True) if max(shares) / 2 <= share < max(shares)]
    doubt = "has only some of the columns in the sheet {}, which was left out"
    kept[0].notes.add((), (doubt.format(quoted(each.file.sheet)) for each in near))
    return [replace(each, file=replace(each.file, name=_named(each.file))) for each in kept]


def _sheet(source: Source, file: File, cells: list[list[object]]) -> Sheet | None:
    sample = list(islice(_rows(cells), (source.header_line or MOST_TITLE_LINES) + SAMPLE_ROWS))
    if not (header := find_header(sample, stored(source.key_columns), source.header_line)):
        return None
    notes = Notes([f"the sheet {quoted(file.sheet)}"])
    return Sheet(file, header, sample, lambda: data_rows(_rows(cells), header, f"{_named(file)}, row"), notes=notes)


def _named(file: File) -> str:
    return f"{file.name}, sheet {quoted(file.sheet)}"


def _sheets(file: File, wanted: str | None) -> dict[str, list[list[object]]]:
    try:
        with explaining_os_errors(file.name), file.readable.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        names = [
            each.name
            for each in book.sheets_metadata
            if (folded(each.name) == folded(wanted) if wanted else each.visible == SheetVisibleEnum.Visible)
        ]
        if wanted and not names:
            hint = suggestion(wanted, book.sheet_names, what="sheets")
            raise InputError(f"{file.name}: there is no sheet {quoted(wanted)}. {hint}")
        return {name: _cells(book.get_sheet_by_name(name)) for name in names}
    except CalamineError as error:
        raise InputError(f"{file.name}: this is not a workbook, or it is damaged or locked by a password.") from error


def _cells(sheet: CalamineSheet) -> list[list[object]]:
    return [list(row) for row in sheet.to_python(skip_empty_area=False)]


def _rows(cells: list[list[object]]) -> Iterator[Row]:
    return ((number, list(map(_text, row))) for number, row in enumerate(cells, 1))


def _text(cell: object) -> str:
    if not isinstance(cell, float | int) or isinstance(cell, bool):
        return str(cell).lower() if isinstance(cell, bool) else str(cell)
    if abs(cell) >= EXACT_BELOW:
        return f"{cell:.16E}"
    return str(int(cell)) if cell % 1 == 0 else repr(cell)
