"""Detects a truncated delimited file, as opposed to one that only omits empty cells or its final line break."""

from collections.abc import Callable, Iterable, Iterator

from liftsift.errors import InputError
from liftsift.formatting import pluralize, quote
from liftsift.tasks.ingest.connectors.file_discovery import File
from liftsift.tasks.ingest.formats.text.header_detection import Header, Row, width
from liftsift.tasks.ingest.raw_source import Notes

# By chance, the last of so many cells is the shortest in one file of fifty.
MIN_CELLS, MAX_LEVELS = 50, 20


def pad_short_rows(
    rows: Iterable[Row], header: Header, file: File, notes: Notes, ended: Callable[[], bool]
) -> Iterator[Row]:
    """Yield the rows with short ones padded by empty cells, and warn or raise InputError if the file is truncated.

    After the last row, `ended` says whether it had a line break.
    """
    full, short, first, narrowest, writes_empty_cells = len(header.names), 0, 0, len(header.names), False
    last, is_narrowest = 0, False
    for number, cells in rows:
        if number > header.line and width(cells):
            last, is_narrowest = number, len(cells) < narrowest
            if len(cells) < full:
                short, first, narrowest = short + 1, first or number, min(narrowest, len(cells))
            else:
                writes_empty_cells = writes_empty_cells or not cells[full - 1]
        yield number, cells + [""] * (full - len(cells))
    if first == last > 0 and not ended():
        raise InputError(
            f"{file.name}, line {last:,}: the file is cut short: it ends in a row with fewer fields than the header's "
            f"{full}. Copy or export it again."
        )
    if short:
        notes.add(f"{pluralize(short, 'row')} with too few fields, whose missing cells count as empty")
    if is_narrowest:
        warning = f"may be cut short, or end in a footnote: line {last:,} of {file.name} has the fewest fields"
        notes.warn(f"{warning}. Check that the export is complete, and remove any footnote")
    elif short and writes_empty_cells:
        warning = f"has rows with fewer fields than the header, the first on line {first:,} of {file.name}, "
        notes.warn(
            f"{warning}though other rows write out their empty cells. Check that no value is in the wrong column"
        )


def warn_of_cut_cell(file: File, cell: str, others: list[str]) -> list[str]:
    """Warn if a file has no final line break, and its last cell is only the start of what its column holds."""
    cell, others = cell.strip(), [other.strip() for other in others]
    if len(others) < MIN_CELLS or cell in others:
        return []
    is_word = len(set(others)) <= MAX_LEVELS and not cell.isdigit() and any(other.startswith(cell) for other in others)
    measures: list[Callable[[str], int]] = [len, _decimals]
    # An empty cell says nothing of how long a value is.
    if not (is_word or any(size(cell) < min(map(size, filter(None, others)), default=0) for size in measures)):
        return []
    value = quote(cell) if cell else "an empty value"
    return [
        f"may be cut short: {file.name} stops at {value} with no final line break, "
        "and that value looks incomplete next to those above it. Check that the export is complete"
    ]


def _decimals(cell: str) -> int:
    return len(cell.replace(",", ".").partition(".")[2])
