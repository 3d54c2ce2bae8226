"""Excel and OpenDocument workbooks."""

from collections.abc import Iterator
from itertools import islice

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from liftsift.errors import InputError, suggestion
from liftsift.formats import listing, quoted
from liftsift.spec import Source
from liftsift.spec.values import folded
from liftsift.tasks.ingest.connectors.files import File, explaining_os_errors
from liftsift.tasks.ingest.formats.grids import MOST_TITLE_LINES, SAMPLE_ROWS, Row, data_rows, find_header
from liftsift.tasks.ingest.formats.sheets import Sheet
from liftsift.tasks.ingest.scan import Notes

# A workbook keeps 15 digits of a number. Longer ones stay in a form that no id is allowed to have.
EXACT_BELOW = 1e15


def read_workbook(source: Source, file: File, thorough: bool) -> Sheet:
    """The sheet that `table` names, or the only one that has the source's columns, or else any data."""
    found = {}
    for name, cells in _sheets(file, source.table).items():
        sample = list(islice(_rows(cells), (source.header_line or MOST_TITLE_LINES) + SAMPLE_ROWS))
        if header := find_header(sample, source.key_columns, source.header_line):
            found[name] = cells, sample, header
    if not found:
        raise InputError(f"{file.name}: the {'sheet' if source.table else 'workbook'} is empty.")
    best = max(header.fit[:2] for *_, header in found.values())
    name, *others = (name for name, (*_, header) in found.items() if header.fit[:2] == best)
    if others:
        raise InputError(
            f"{file.name}: say which sheet to read, with `table`. It could be "
            f"{listing(map(quoted, [name, *others]), joiner='or')}."
        )
    cells, sample, header = found[name]
    place = f"{file.name}, sheet {quoted(name)}, row"
    notes = Notes([f"the sheet {quoted(name)}"])
    return Sheet(file, header, sample, lambda: data_rows(_rows(cells), header, place), notes=notes)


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
