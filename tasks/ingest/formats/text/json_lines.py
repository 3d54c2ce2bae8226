"""Reads JSON Lines files. Every key that appears on any line becomes a text column."""

import re
from collections.abc import Iterator
from dataclasses import replace
from io import BufferedReader
from itertools import islice

import duckdb
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.file_discovery import File, explaining_os_errors, require_unchanged
from liftsift.tasks.ingest.formats.text.line_reader import as_utf8, start_of
from liftsift.tasks.ingest.raw_source import Notes, Scan, case_twins, renamed

LINES_A_BATCH = 20_000
# An array, or an object that is spread over lines.
SPREAD = rb"\s*(\[|\{\s*\n)"
NOT_LINES = "this is not JSON Lines, which has one JSON object on each line. Correct the file, or set its `format`."


def scan_json_lines(
    engine: Engine, view: str, source: str, label: str, files: list[File], encoding: str | None
) -> Scan:
    notes = Notes()
    files = [as_utf8(file, encoding, engine.scratch / f"{view}_{n}.json", notes) for n, file in enumerate(files)]
    if not (keys := _keys(engine, label, files)):
        raise InputError(f"{label}: there is no JSON object in this file. JSON Lines needs one object on each line.")
    as_text = [
        exp.PropertyEQ(this=exp.Literal.string(key), expression=exp.Literal.string("VARCHAR"))
        for key in {key.lower(): key for key in keys if key}.values()
    ]
    relation = sql(
        "read_json($files, format = 'auto', records = true, columns = $columns, hive_partitioning = false)",
        files=[file.pattern for file in files],
        columns=exp.Struct(expressions=as_text),
    )
    columns = renamed(engine, view, relation, "file_index")
    scan = Scan(source, label, view, columns, files, is_text=True, twins=case_twins(keys), notes=notes)
    return replace(scan, line_of=_line_of) if _has_lines(files[0]) else scan


def _keys(engine: Engine, label: str, files: list[File]) -> list[str]:
    """NULL stands for a value that is no object."""
    query = """SELECT DISTINCT unnest(CASE WHEN starts_with(json, '{') THEN json_keys(json)
                                           WHEN json <> 'null' THEN [NULL] END) AS k
               FROM read_json_objects($files, format = 'auto', hive_partitioning = false) ORDER BY k"""
    try:
        keys = [key for (key,) in engine.rows(sql(query, files=[file.pattern for file in files]))]
    except duckdb.InvalidInputException as error:
        if "Malformed JSON" not in str(error):
            raise
        require_unchanged(files)
        raise _refusal(
            engine, label, [f for f in files if str(f.readable.absolute()) in str(error)] or files
        ) from error
    if None in keys:
        raise _refusal(engine, label, files)
    return keys


def _refusal(engine: Engine, label: str, files: list[File]) -> InputError:
    """DuckDB's own count of lines is off by one, and leaves out blank ones."""
    query = """SELECT min(place) FROM json_batch
               WHERE NOT json_valid(line) OR NOT (starts_with(line, '{') OR line = 'null')"""
    for file in filter(_has_lines, files):
        rest = _lines(file)
        while batch := dict(islice(rest, LINES_A_BATCH)):
            texts = [line.strip().decode(errors="replace") for line in batch.values()]
            engine.register("json_batch", pa.table({"place": list(batch), "line": texts}))
            if number := engine.value(query):
                is_cut = batch[number].lstrip().startswith(b"{") and not batch[number].endswith((b"\n", b"}"))
                cause = "the file is cut short. Copy or export it again." if is_cut else NOT_LINES
                return InputError(f"{file.name}, line {number:,}: {cause}")
    return InputError(f"{files[0].name if len(files) == 1 else label}: {NOT_LINES}")


def _has_lines(file: File) -> bool:
    return not re.match(SPREAD, start_of(file))


def _lines(file: File) -> Iterator[tuple[int, bytes]]:
    """Those that are not blank, with their numbers."""
    with explaining_os_errors(file.name), BufferedReader(pa.input_stream(str(file.readable))) as stream:
        yield from ((number, line) for number, line in enumerate(stream, 1) if line.strip())


def _line_of(file: File, row: int) -> int:
    return next(islice(_lines(file), row - 1, None), (row,))[0]
