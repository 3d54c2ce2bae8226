"""The keys that say where a source's data is and how to parse it."""

from typing import Literal, Self

from pydantic import Field, model_validator

from liftsift.spec.parsing.field_types import Codec, Delimiter, Section, Text
from liftsift.spec.parsing.where_clause import Where
from liftsift.spec.sources.urls_and_secrets import Address, Options, PathOrUrl, is_url


class Location(Section):
    """Where a table is stored (files, a database or a catalog), and how to parse it."""

    path: PathOrUrl | None = None
    """A file or glob pattern, relative to the spec, or a URL. Leave it out for a table passed to `analyze`."""
    storage_options: Options | None = Field(None, repr=False)
    """Credentials and settings for opening a URL or a `catalog`. ${NAME} stands for an environment variable."""
    database: Address | None = None
    """A database connection URL, instead of `path`. ${NAME} stands for an environment variable."""
    query: Text | None = None
    """The SELECT statement to run on `database`."""
    catalog: Text | None = None
    """The name of the Iceberg catalog that holds `table`, instead of `path`."""
    format: Literal["csv", "tsv", "parquet", "jsonl", "excel", "stata", "duckdb", "delta", "iceberg"] | None = None
    """The format of the files or the table, if it cannot be detected from their names."""
    table: Text | None = None
    """The table to read from a database or a catalog, or the sheet to read from a workbook."""
    encoding: Codec | None = None
    """A text file's encoding, such as cp1250."""
    delimiter: Delimiter | None = None
    """The column separator of a text file: one character, `tab`, or `space` for aligned columns."""
    header_line: int | None = Field(None, ge=1)
    """The number of the line that holds the column names, counting from 1."""
    decimal: Literal[".", ","] | None = None
    """The decimal separator of numbers that are stored as text."""
    where: Where | None = None
    """A SQL condition. Rows that do not meet it are left out of everything."""

    @model_validator(mode="after")
    def _check_single_location(self) -> Self:
        """Check that the source names at most one of a path, a database and a catalog, with the keys that it needs."""
        if self.database and (self.path or bool(self.query) == bool(self.table)):
            raise ValueError("a `database` needs either a `query` or a `table`, and no `path`.")
        if self.query and not self.database:
            raise ValueError("a `query` needs a `database` to run on.")
        if self.catalog and (self.path or self.database or not self.table or self.format not in (None, "iceberg")):
            raise ValueError("a `catalog` needs the name of an Iceberg `table`, and no `path` or `database`.")
        if self.format in ("delta", "iceberg") and self.database:
            raise ValueError("`format` does not apply to a `database`. Remove it.")
        if self.storage_options and not (self.catalog or is_url(self.path or "")):
            raise ValueError("`storage_options` apply only to a `catalog`, or to a `path` that is a URL.")
        return self
