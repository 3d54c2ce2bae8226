"""The interface that each database driver implements, and a parser for connection URLs."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, unquote

from liftsift.errors import InputError
from liftsift.spec.sources.urls_and_secrets import parse_option_values
from liftsift.tasks.ingest.connectors.databases.column_types import Batch, Field

BATCH_ROWS = 10_000
# A password that comes from a variable is seldom escaped, so it runs to the last @.
URL = re.compile(
    r"(?P<scheme>[\w+]+)://(?:(?P<user>[^:/?]*)(?::(?P<password>.*))?@)?"
    r"(?P<host>\[[^]]*]|[^:/?@]*)(?::(?P<port>\d+))?(?:/(?P<path>[^?]*))?(?:\?(?P<options>.*))?"
)


class Driver(ABC):
    """One connection. `dialect` is SQLGlot's name, and `packages` are what the `extra` installs."""

    title: str
    dialect: str
    extra: str
    packages: str

    @abstractmethod
    def connected(self, address: str) -> AbstractContextManager[None]:
        """Read-only, where the database has a way to ask for that."""

    @abstractmethod
    def describe(self, query: str) -> list[Field]:
        """A query's columns, without its rows."""

    @abstractmethod
    def batches(self, query: str) -> Iterator[Batch]:
        """It must raise an error if the rows end early."""

    @abstractmethod
    def may_pass(self, error: Exception) -> bool:
        """Whether to try again."""

    def cause(self, message: str) -> str:
        return " ".join(message.split())

    def has_rows(self, query: str) -> bool:
        return sum(len(batch[0]) for batch in self.batches(query)) > 0


@dataclass(frozen=True)
class Url:
    """`path` has the names that follow the host, and `options` are arguments for the driver."""

    scheme: str
    user: str | None
    password: str = field(repr=False)
    host: str
    port: int | None
    path: list[str]
    options: dict[str, Any] = field(repr=False)

    @classmethod
    def of(cls, address: str) -> "Url":
        if not (parts := URL.fullmatch(address.strip())):
            raise InputError("the `database` address is not of the form scheme://user:password@host:port/database.")
        options = parse_qsl(parts["options"] or "")
        return cls(
            parts["scheme"].lower(),
            unquote(parts["user"] or "") or None,
            unquote(parts["password"] or ""),
            parts["host"].strip("[]"),
            int(parts["port"]) if parts["port"] else None,
            [unquote(name) for name in (parts["path"] or "").split("/") if name],
            {key: value if key in ("user", "password") else parse_option_values(value) for key, value in options},
        )

    def arguments(self, *path: str, **given: Any) -> dict[str, Any]:
        """Those that are `given`, the `path` under these names, and the options."""
        named = dict(zip(path, self.path, strict=False))
        return {key: value for key, value in given.items() if value} | named | self.options


def transposed(rows: Any) -> Batch:
    return list(zip(*rows, strict=True))
