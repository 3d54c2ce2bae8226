"""Finds the header among the first rows of a text file or a sheet, and yields the data rows below it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from liftsift.errors import InputError
from liftsift.formatting import normalize_name

MAX_TITLE_LINES, SAMPLE_ROWS = 100, 300

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


@dataclass(frozen=True)
class Header:
    """A header's `line` and column `names`, and the number of lines of `titles` above it.

    `fit` ranks the headers that different delimiters would give.
    """

    line: int
    names: list[str]
    titles: int
    fit: tuple[bool, bool, int]


def width(cells: list[str]) -> int:
    """Return the number of cells up to the last that is not empty."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def find_header(sample: list[Row], keys: list[str], line: int | None) -> Header | None:
    """Find the header: the given line, else the first with all the `keys`, else the first that looks like one."""
    rows = [row for row in sample if width(row[1]) and (line is None or row[0] >= line)]
    if not rows:
        return None
    candidates, wanted = rows[: 1 if line else MAX_TITLE_LINES + 1], set(map(normalize_name, keys))
    usual = Counter(width(cells) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0]
    keyed = [row for row in candidates if wanted and wanted <= set(map(normalize_name, row[1]))]
    wide = [row for row in keyed or candidates if width(row[1]) >= usual]
    # The first wide line is data if it has numbers, and then the header is just too narrow.
    named = [row for row in wide if _could_be_names(row[1])] if keyed or _has_title(wide) else []
    number, cells = next(iter(named or keyed or candidates))
    names, below = [name.strip() for name in cells[: width(cells)]], [row[1] for row in rows if row[0] > number]
    fitting = sum(_fit(row, len(names)) for row in below)
    return Header(number, names, len(rows) - len(below) - 1, (bool(keyed), len(names) > 1, fitting))


def _fit(cells: list[str], columns: int) -> int:
    """Score how well a row fits a number of columns.

    It may stop early, but one that is not split counts against the delimiter.
    """
    if width(cells) > columns or len(cells) == 1 < columns:
        return -2
    return 2 if len(cells) >= columns else 1


def _could_be_names(cells: list[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    values = sum(bool(re.fullmatch(r"[-+\d.,:/ T]*\d", cell)) for cell in filled)
    return 2 * len(filled) >= width(cells) and 3 * values < len(filled) and not cells[0].startswith("# ")


def _has_title(wide: list[Row]) -> bool:
    return any(_could_be_names(cells) for _, cells in wide[:5])


def data_rows(rows: Iterable[Row], header: Header, place: str) -> Iterator[Row]:
    """Yield the rows below the header, cut to its width. `place` names a line, such as "a.csv, line"."""
    names = header.names
    for number, cells in rows:
        if number <= header.line or not (filled := width(cells)):
            continue
        if filled > len(names) or len(cells) < len(names):
            raise InputError(
                f"{place} {number:,}: this line has {'more' if filled > len(names) else 'fewer'} fields than the "
                f"header's {len(names)}. Correct or remove it."
            )
        if cells[0].strip() != names[0] or [cell.strip() for cell in cells[: len(names)]] != names:
            yield number, cells[: len(names)]


def write_rows(rows: Iterable[Row], header: Header, path: Path) -> None:
    """Write the rows as clean CSV, with numbered columns."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(range(len(header.names)))
        writer.writerows(cells for _, cells in rows)
