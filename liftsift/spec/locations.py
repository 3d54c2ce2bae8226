"""Where a source's rows lie, and how they are written."""

from typing import Literal, Self

from pydantic import Field, model_validator

from liftsift.spec.addresses import Address, Options, PathOrUrl, is_url
from liftsift.spec.values import Codec, Delimiter, Section, Text
from liftsift.spec.where import Where


class Location(Section):
    path: PathOrUrl | None = None
    """A file or a glob: relative to the spec, or a URL. Leave it out for a table passed to `analyze`."""
    storage_options: Options | None = Field(None, repr=False)
    """What fsspec needs to open a URL. ${NAME} stands for an environment variable."""
    database: Address | None = None
    """A PostgreSQL address, in place of `path`. ${NAME} stands for an environment variable."""
    query: Text | None = None
    """The SELECT to run on `database`."""
    format: Literal["csv", "tsv", "parquet", "jsonl", "excel", "stata", "duckdb"] | None = None
    """The files' format, where their names do not tell."""
    table: Text | None = None
    """The table to read from a database or Spark's catalog, or the sheet from a workbook."""
    encoding: Codec | None = None
    """A text file's encoding, such as cp1250."""
    delimiter: Delimiter | None = None
    """What separates a text file's columns: one character, `tab`, or `space` for aligned columns."""
    header_line: int | None = Field(None, ge=1)
    """The line, from 1, that has the column names."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of numbers that are written as text."""
    where: Where | None = None
    """A SQL condition that rows must meet to be read at all."""

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if self.database and (self.path or bool(self.query) == bool(self.table)):
            raise ValueError("a `database` needs either a `query` or a `table`, and no `path`.")
        if self.query and not self.database:
            raise ValueError("a `query` needs a `database` to run on.")
        if self.storage_options and not is_url(self.path or ""):
            raise ValueError("`storage_options` go with a `path` that is a URL.")
        return self
