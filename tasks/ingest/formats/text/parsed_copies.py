"""Keeps text files in the cache as Parquet, so that a file is parsed and typed once however many runs read it.

A parsed copy has all of a file's cells, as text, under a hash of its content. A typed copy has what some SQL made of
those, under that SQL too. So no change to a file, or to how a spec reads it, can make a copy stale.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import reduce
from itertools import groupby
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import duckdb
import xxhash
from sqlglot import exp

from liftsift.engine import DuckEngine, Engine, Sql, in_threads, select, sql
from liftsift.engine.sql_builder import aliased, as_text
from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.file_discovery import File, content_digest, escape_pattern, require_unchanged

READ_COPY = "read_parquet($files, hive_partitioning = false)"


class ReadableFile(NamedTuple):
    """A file that DuckDB can read, whose columns have these `names`.

    `reader` is the template of a table function on `$files`, which may also use `$argument`.
    """

    pattern: str
    names: list[str]
    reader: str
    argument: exp.Expr | str = ""
    key: object = None
    """For a parsed copy, its key in the cache."""

    def relation(self, patterns: Iterable[str] = ()) -> exp.Expr:
        """Return the file, or others of the same layout, with the columns f0, f1 and so on."""
        function = sql(self.reader, files=[*patterns] or [self.pattern], argument=self.argument)
        return aliased(function, [f"f{index}" for index in range(len(self.names))])


def parse_once(
    engine: Engine, file: File, options: object, parse: Callable[[], ReadableFile], notes: list[list[str]]
) -> ReadableFile | None:
    """Return a file's cells as `parse` reads them with these `options`, from the cache if they are there.

    `notes` are lists that `parse` adds to, and are kept too. Return None if there is no cache, or if the file cannot be
    read whole. Its faults then show as they would with no cache. This may run in several threads.
    """
    cache = engine.cache
    if not (cache.folder and isinstance(engine, DuckEngine)):
        return None
    key = ["text", duckdb.__version__, file.name, content_digest(file.name, file.readable, xxhash.xxh128), options]
    path = _new_path(engine)
    with cache.locked(key):
        if not ((about := cache.load_value([key, "about"])) and cache.load_file(key, path)):
            try:
                engine.write_parquet(exp.select("*").from_((part := parse()).relation()), path)
            except (duckdb.Error, InputError):
                return None
            require_unchanged([file])
            cache.save_file(key, path)
            cache.save_value([key, "about"], about := {"names": part.names, "notes": notes})
    for own, kept in zip(notes, about["notes"], strict=True):
        own[:] = kept
    return ReadableFile(escape_pattern(path), about["names"], READ_COPY, key=key)


@dataclass
class TextFiles:
    """A source's text files as one `view`, with the `names` as r0, r1 and so on, and each part's number as `file`."""

    engine: Engine
    view: str
    names: list[str]
    parts: list[ReadableFile] = field(default_factory=list)

    @property
    def are_copies(self) -> bool:
        return all(part.key for part in self.parts)

    def define(self, parts: list[ReadableFile]) -> None:
        self.parts = parts
        runs = [list(run) for _, run in groupby(range(len(parts)), key=lambda number: parts[number][1:4])]
        queries: list[exp.Query] = [self._select(run) for run in runs]
        self.engine.view(reduce(lambda a, b: exp.union(a, b, distinct=False, copy=False), queries), self.view)

    def keep_typed(self, query: exp.Select, timezone: str) -> str:
        """Return a view of a query's rows, which it computes only for the files that it has not met before.

        The query must read nothing but views of the parsed copies, work row by row, and keep the column `file`.
        """
        engine = self.engine
        assert isinstance(engine, DuckEngine)
        inlined = engine.inline_views(query, self.view)
        definition = as_text(exp.replace_tables(inlined, {self.view: "cells"}))

        def keep(number: int) -> str:
            def compute(path: Path) -> None:
                rows = inlined.with_(self.view, as_=self._select([number]))
                engine.write_parquet(sql("SELECT * EXCLUDE (file) FROM ($rows)", rows=rows), path)

            part = self.parts[number]
            key = ["typed", part.key, part.names, self.names, definition, timezone]
            return escape_pattern(engine.cache.file(key, _new_path(engine), compute))

        patterns = list(in_threads(keep, range(len(self.parts))))
        return engine.view(sql(f"SELECT *, file_index AS file FROM {READ_COPY}", files=patterns))

    def _select(self, numbers: list[int]) -> exp.Select:
        """Return a query for some consecutive parts of one layout."""
        part = self.parts[numbers[0]]
        places = {name: f"f{index}" for index, name in enumerate(part.names)}
        columns: dict[str, Sql] = {f"r{n}": places.get(name, "NULL::VARCHAR") for n, name in enumerate(self.names)}
        relation = part.relation(self.parts[number].pattern for number in numbers)
        return select({**columns, "file": f"file_index + {numbers[0]}"}).from_(relation)


def _new_path(engine: Engine) -> Path:
    return engine.scratch / f"{uuid4().hex}.parquet"
