"""Parses a database's connection URL."""

import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import SplitResult, quote, unquote, urlsplit

from liftsift.errors import InputError
from liftsift.spec.sources.urls_and_secrets import parse_option_values

# These options are names or secrets, even if they are all digits.
TEXT_OPTION = r".*(pass|pwd|secret|token|user|role|warehouse|account|database|schema|name|tag|key$|file$|path$).*"


@dataclass(frozen=True)
class Url:
    """A database's address. `path` has the names that follow the host, and `options` are arguments for the driver."""

    scheme: str
    user: str | None
    password: str = field(repr=False)
    host: str
    port: int | None
    path: list[str]
    options: dict[str, Any] = field(repr=False)

    @classmethod
    def of(cls, address: str) -> "Url":
        parts = _split(address.strip())
        options = (map(unquote, pair.partition("=")[::2]) for pair in parts.query.split("&"))
        return cls(
            parts.scheme,
            unquote(parts.username or "") or None,
            unquote(parts.password or ""),
            parts.hostname or "",
            parts.port,
            [unquote(name) for name in parts.path.split("/") if name],
            {key: _parse_option(key, value) for key, value in options if value},
        )

    def arguments(self, *path: str, **given: Any) -> dict[str, Any]:
        """Return the connection arguments: those that are `given`, the `path` under these names, and the options."""
        named = dict(zip(path, self.path, strict=False))
        return {key: value for key, value in given.items() if value} | named | self.options


def _split(address: str) -> SplitResult:
    """Split an address. A password from a variable is seldom escaped, so it runs to the last @ before the options."""
    scheme, _, rest = address.partition("://")
    for head in (re.split(r"\?\w+=", rest)[0], rest):
        login = head[: head.rfind("@") + 1]
        try:
            parts = urlsplit(f"{scheme}://{quote(login, safe=':%@')}{rest[len(login) :]}", allow_fragments=False)
            if parts.scheme and parts.port != 0:
                return parts
        except ValueError:
            continue
    raise InputError("the `database` address is not of the form scheme://user:password@host:port/database.")


def _parse_option(key: str, value: str) -> object:
    parsed = parse_option_values(value)
    is_flag = isinstance(parsed, bool) and key not in ("user", "password")
    return value if re.fullmatch(TEXT_OPTION, key.lower()) and not is_flag else parsed
