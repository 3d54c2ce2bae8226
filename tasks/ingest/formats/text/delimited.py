"""Reads CSV and other delimited text files: detects the delimiter, and splits lines into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec import Source
from liftsift.tasks.ingest.connectors.file_discovery import File
from liftsift.tasks.ingest.formats.file_and_sheet_columns import without_origin_columns
from liftsift.tasks.ingest.formats.text.header_detection import (
    MAX_TITLE_LINES,
    SAMPLE_ROWS,
    Header,
    Row,
    data_rows,
    find_header,
    width,
)
from liftsift.tasks.ingest.formats.text.line_reader import (
    LONGEST_LINE,
    SAMPLE_BYTES,
    UTF_8,
    encoding_of,
    lines,
    note_encoding,
    read_unterminated_end,
)
from liftsift.tasks.ingest.formats.text.read_cells_as_text import TextTable
from liftsift.tasks.ingest.formats.text.truncation_detection import pad_short_rows, warn_of_cut_cell
from liftsift.tasks.ingest.raw_source import Notes
from liftsift.text_encoding import Encoding

# In order of preference where several fit as well. Commas come after those that go with decimal commas.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "pipes", ",": "commas", "  ": "aligned spaces", " ": "spaces"}

csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))


def read_delimited(source: Source, file: File, thorough: bool = False) -> TextTable:
    """Detect a file's encoding, delimiter and header. With `thorough`, the whole file decides the encoding."""
    encoding = encoding_of(file, source.encoding, thorough=thorough)
    start = _read_first_lines(lines(file, encoding), (source.header_line or MAX_TITLE_LINES) + SAMPLE_ROWS)
    options = [option for option in DELIMITERS if option[0] == source.delimiter] or [source.delimiter or ""]
    options = (
        options if source.delimiter else [option for option in DELIMITERS if any(option in line for line in start)]
    )
    samples = {option: _parse_sample(start, option, file.name) for option in options or [","]}
    headers = {
        option: header
        for option, sample in samples.items()
        if (header := find_header(sample, without_origin_columns(source.key_columns), source.header_line))
    }
    if not headers:
        list(_split(start, ",", file.name))
        cause = f"there is no line {source.header_line}" if source.header_line else "the file is empty"
        raise InputError(f"{file.name}: {cause}. It must have a line of column names.")
    delimiter = max(headers, key=lambda option: headers[option].fit)
    header, sample, notes = headers[delimiter], samples[delimiter], Notes()
    note_encoding(notes, encoding)
    if delimiter != ",":
        notes.add(f"columns separated by {DELIMITERS.get(delimiter, quote(delimiter))}")
    is_clean = (
        encoding == UTF_8
        and header.line == 1
        and delimiter.isascii()
        and delimiter[0] != " "
        and all(len(cells) == len(header.names) and width(cells) for _, cells in sample)
        and not any(f'{delimiter} "' in line or line.startswith(' "') for line in start)
    )
    notes.warn(*_truncation_warnings(file, read_unterminated_end(file, encoding), delimiter, header, sample))
    rows = partial(_read_rows, file, encoding, delimiter, header, notes)
    syntax = encoding, delimiter
    again = partial(read_delimited, source, file, thorough=True)
    return TextTable(
        file, header, sample, rows, delimiter if is_clean else None, delimiter == ";", notes, again, syntax
    )


def _read_rows(file: File, encoding: Encoding, delimiter: str, header: Header, notes: Notes) -> Iterator[Row]:
    """Yield a file's data rows. Spaces that start a cell are kept, unless some stand before a quote."""
    last = ""

    def text() -> Iterator[str]:
        nonlocal last
        for line in filter(None, lines(file, encoding)):
            yield (last := line)

    opening = re.compile(rf'(^|{re.escape(delimiter)}) +"')
    padded = delimiter[0] == " " or any(' "' in line and opening.search(line) for line in lines(file, encoding))
    rows = _split(text(), delimiter, file.name, header.line, padded=padded)
    # Among spaces, nothing shows which cell a short row lacks.
    if delimiter[0] != " ":
        rows = pad_short_rows(rows, header, file, notes, lambda: last.endswith("\n"))
    return data_rows(rows, header, f"{file.name}, line")


def _truncation_warnings(file: File, end: list[str], delimiter: str, header: Header, sample: list[Row]) -> list[str]:
    """Return a warning if a file seems to be cut short. A cell that ends in a quote is whole."""
    last = [cells for _, cells in _parse_sample(end, delimiter, file.name)]
    if not last or end[-1].endswith('"') or len(last[-1]) > len(header.names) or not width(last[-1]):
        return []
    *above, final = last
    first = [cells for line, cells in sample[: len(sample) - len(last)] if line > header.line]
    return warn_of_cut_cell(
        file, final[-1], [cells[len(final) - 1] for cells in first + above if len(cells) >= len(final)]
    )


def _read_first_lines(text: Iterator[str], most: int) -> list[str]:
    start, size = [], 0
    for line in islice(text, most):
        start.append(line)
        if (size := size + len(line)) > SAMPLE_BYTES and len(start) > 5:
            break
    return start


def _parse_sample(start: list[str], delimiter: str, path: str) -> list[Row]:
    """Parse a file's first rows. A title's stray quotes, or a sample that ends within a value, are not errors yet."""
    rows: list[Row] = []
    skip = 0
    while skip < min(len(start), MAX_TITLE_LINES):
        with suppress(InputError):
            for row in _split(start, delimiter, path, skip):
                rows.append(row)
                skip = row[0]
            break
        skip += 1
    return rows


def _split(text: Iterable[str], delimiter: str, path: str, skip: int = 0, *, padded: bool = True) -> Iterator[Row]:
    text = islice(text, skip, None)
    if delimiter == "  ":
        yield from ((number, re.split(r"\s{2,}", line.strip())) for number, line in enumerate(text, skip + 1))
        return
    padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|$)')
    text = (line.strip() for line in text) if delimiter == " " else text
    trimmed = (padding.sub("", line) if '" ' in line and delimiter != " " else line for line in text)
    reader, done = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=padded, strict=True), 0
    try:
        for cells in reader:
            done = reader.line_num
            yield skip + done, cells
    except csv.Error as error:
        raise InputError(
            f"{path}, line {skip + done + 1:,}: a quoted value is not closed, or has text after its closing quote. "
            "Correct the line."
        ) from error
