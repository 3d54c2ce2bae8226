"""Where a source's rows lie, and how they are written."""

from typing import Literal, Self

from pydantic import Field, model_validator

from liftsift.spec.parsing.field_types import Codec, Delimiter, Section, Text
from liftsift.spec.parsing.where_clause import Where
from liftsift.spec.sources.urls_and_secrets import Address, Options, PathOrUrl, is_url


class Location(Section):
    path: PathOrUrl | None = None
    """A file or a glob: relative to the spec, or a URL. Leave it out for a table passed to `analyze`."""
    storage_options: Options | None = Field(None, repr=False)
    """What is needed to open a URL or a `catalog`. ${NAME} stands for an environment variable."""
    database: Address | None = None
    """A database's address, in place of `path`. ${NAME} stands for an environment variable."""
    query: Text | None = None
    """The SELECT to run on `database`."""
    catalog: Text | None = None
    """The name of the Iceberg catalog that has the `table`, in place of `path`."""
    format: Literal["csv", "tsv", "parquet", "jsonl", "excel", "stata", "duckdb", "delta", "iceberg"] | None = None
    """The format of the files or the table, where names do not tell."""
    table: Text | None = None
    """The table to read from a database or a catalog, or the sheet from a workbook."""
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
        if self.catalog and (self.path or self.database or not self.table or self.format not in (None, "iceberg")):
            raise ValueError("a `catalog` needs the name of an Iceberg `table`, and no `path` or `database`.")
        if self.format in ("delta", "iceberg") and self.database:
            raise ValueError("a `database` has no `format`.")
        if self.storage_options and not (self.catalog or is_url(self.path or "")):
            raise ValueError("`storage_options` go with a `path` that is a URL.")
        return self
