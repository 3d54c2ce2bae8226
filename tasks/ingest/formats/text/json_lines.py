"""Reads JSON Lines files. Every key that appears on any line becomes a text column."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from io import BufferedReader
from itertools import islice

import duckdb
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import DuckEngine, Engine, in_threads, sql
from liftsift.engine.sql_builder import as_text
from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.file_discovery import File, explaining_os_errors, require_unchanged
from liftsift.tasks.ingest.formats.text.line_reader import as_utf8, start_of
from liftsift.tasks.ingest.formats.text.parsed_copies import ReadableFile, TextFiles, parse_once
from liftsift.tasks.ingest.raw_source import Notes, Scan, find_case_duplicates
from liftsift.tasks.ingest.values.source_column import Column

LINES_PER_BATCH = 20_000
# An array, or an object that is spread over lines.
MULTILINE_JSON = rb"\s*(\[|\{\s*\n)"
NOT_LINES = "this is not JSON Lines, which has one JSON object on each line. Correct the file, or set its `format`."
# NULL stands for a value that is no object.
FIND_KEYS = """SELECT DISTINCT unnest(CASE WHEN starts_with(json, '{') THEN json_keys(json)
                                           WHEN json <> 'null' THEN [NULL] END) AS k
               FROM read_json_objects($files, format = 'auto', hive_partitioning = false) ORDER BY k"""


def scan_json_lines(
    engine: Engine, view: str, source: str, label: str, files: list[File], encoding: str | None
) -> Scan:
    notes = Notes()
    files = [as_utf8(file, encoding, engine.scratch / f"{view}_{n}.json", notes) for n, file in enumerate(files)]
    copies = list(in_threads(lambda file: parse_once(engine, file, "jsonl", partial(_part, engine, file), []), files))
    parts = [copy for copy in copies if copy]
    keys = sorted({key for part in parts for key in part.names}) if all(copies) else _keys(engine, label, files)
    if not (names := list({key.lower(): key for key in keys}.values())):
        raise InputError(f"{label}: there is no JSON object in this file. JSON Lines needs one object on each line.")
    text_files = TextFiles(engine, view, names)
    text_files.define(parts if all(copies) and names == keys else [_part(engine, file, names) for file in files])
    columns = {name: Column(f"r{index}", "text") for index, name in enumerate(names)}
    scan = Scan(
        source,
        label,
        view,
        columns,
        files,
        is_text=True,
        text_files=text_files,
        case_duplicates=find_case_duplicates(keys),
        notes=notes,
    )
    return replace(scan, line_of=_line_of) if _has_lines(files[0]) else scan


def _part(engine: Engine, file: File, keys: list[str] | None = None) -> ReadableFile:
    """Return how to read these keys of a file as text, or by default all that it has."""
    if keys is None:
        assert isinstance(engine, DuckEngine)
        with engine.cursor() as cursor:
            found = [key for (key,) in cursor.sql(as_text(sql(FIND_KEYS, files=[file.pattern]))).fetchall()]
        if None in found:
            raise InputError(f"{file.name}: {NOT_LINES}")
        keys = [key for key in found if key]
    columns = [exp.PropertyEQ(this=exp.Literal.string(key), expression=exp.Literal.string("VARCHAR")) for key in keys]
    reader = "read_json($files, format = 'auto', records = true, columns = $argument, hive_partitioning = false)"
    return ReadableFile(file.pattern, keys, reader, exp.Struct(expressions=columns))


def _keys(engine: Engine, label: str, files: list[File]) -> list[str]:
    """Return the files' keys in order."""
    try:
        keys = [key for (key,) in engine.rows(sql(FIND_KEYS, files=[file.pattern for file in files]))]
    except duckdb.InvalidInputException as error:
        if "Malformed JSON" not in str(error):
            raise
        require_unchanged(files)
        raise _describe_invalid_line(
            engine, label, [f for f in files if str(f.readable.absolute()) in str(error)] or files
        ) from error
    if None in keys:
        raise _describe_invalid_line(engine, label, files)
    return [key for key in keys if key]


def _describe_invalid_line(engine: Engine, label: str, files: list[File]) -> InputError:
    """Return an error that names the first line which is not a JSON object.

    The lines are counted here, since DuckDB's own count is off by one and leaves out blank lines.
    """
    is_invalid = "NOT json_valid(line) OR NOT (starts_with(line, '{') OR line = 'null')"
    for file in filter(_has_lines, files):
        rest = _lines(file)
        while batch := dict(islice(rest, LINES_PER_BATCH)):
            texts = [line.strip().decode(errors="replace") for line in batch.values()]
            lines = engine.register(pa.table({"place": list(batch), "line": texts}))
            if number := engine.value(f"SELECT min(place) FROM {lines} WHERE {is_invalid}"):
                is_cut = batch[number].lstrip().startswith(b"{") and not batch[number].endswith((b"\n", b"}"))
                cause = "the file is cut short. Copy or export it again." if is_cut else NOT_LINES
                return InputError(f"{file.name}, line {number:,}: {cause}")
    return InputError(f"{files[0].name if len(files) == 1 else label}: {NOT_LINES}")


def _has_lines(file: File) -> bool:
    return not re.match(MULTILINE_JSON, start_of(file))


def _lines(file: File) -> Iterator[tuple[int, bytes]]:
    """Yield the lines that are not blank, with their numbers."""
    with explaining_os_errors(file.name), BufferedReader(pa.input_stream(str(file.readable))) as stream:
        yield from ((number, line) for number, line in enumerate(stream, 1) if line.strip())


def _line_of(file: File, row: int) -> int:
    return next(islice(_lines(file), row - 1, None), (row,))[0]
