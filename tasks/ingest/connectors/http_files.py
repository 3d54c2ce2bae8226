"""Handles what is particular to HTTP sources: query strings, status codes, and links instead of folder listings."""

import re
import socket
import ssl
from collections.abc import Iterator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote, urlsplit

import fsspec

from liftsift.errors import InputError, LiftsiftError, TransientError

CONNECTING_SECONDS, SILENT_SECONDS, LONGEST_WAIT_SECONDS = 30, 300, 60
TRANSIENT = (408, 425, 429)


def is_web(address: str) -> bool:
    return address.lower().startswith(("http://", "https://"))


def open_web(address: str, options: dict[str, Any]) -> tuple[Any, str]:
    """Return the HTTP store, and the address as it will be sent.

    Its query is not encoded again, since that would break a signed URL.
    """
    import aiohttp

    # aiohttp's own limit is on the whole of a download.
    timeout = aiohttp.ClientTimeout(total=None, sock_connect=CONNECTING_SECONDS, sock_read=SILENT_SECONDS)
    client = {"timeout": timeout, "requote_redirect_url": False, **options.get("client_kwargs", {})}
    store = fsspec.filesystem("http", **{**options, "client_kwargs": client, "encoded": True})
    parts = urlsplit(address)
    host = parts.netloc if parts.netloc.isascii() else parts.netloc.encode("idna").decode()
    return store, parts._replace(
        netloc=host, path=_escaped(parts.path), query=_escaped(parts.query), fragment=""
    ).geturl()


def links(store: Any, address: str) -> dict[str, dict[str, Any]]:
    """Return the file, or those that a pattern matches among the links on its folders' pages.

    Each keeps the query string.
    """
    pattern, mark, query = address.partition("?")
    if not re.search(r"[*[]", urlsplit(pattern).path):
        return {address: store.info(address)}
    found = store.glob(pattern, detail=True, on_error="raise")
    names = [name + mark + query for name, info in found.items() if info["type"] == "file" and "?" not in name]
    return {name: store.info(name) for name in names}


def last_modified(info: dict[str, Any]) -> float | None:
    with suppress(KeyError, ValueError):
        return parsedate_to_datetime(info["Last-Modified"]).timestamp()
    return None


def explained(url: str, error: BaseException) -> LiftsiftError | None:
    """Return a clear error for a failed request, or None if its cause is not known.

    fsspec reports whatever goes wrong as a missing file, with the true error as its cause.
    """
    for cause in _causes(error):
        if isinstance(cause, socket.gaierror) and cause.errno != socket.EAI_AGAIN:
            return InputError(f"{url}: there is no such host. Check the address.")
        if isinstance(cause, ssl.SSLCertVerificationError):
            return InputError(f"{url}: the server's certificate cannot be trusted.")
        if not (status := getattr(cause, "status", None)):
            continue
        if status in TRANSIENT or status >= 500:
            return TransientError(f"{url}: the server is temporarily unavailable (HTTP {status}). Try again later.")
        if status in (404, 410):
            return InputError(f"{url}: there is no such file.")
        return InputError(
            f"{url}: the server refuses the request (HTTP {status}). Check the address, "
            "and any credentials in its `storage_options`."
        )
    return None


def seconds_to_wait(error: BaseException) -> int:
    """Return the wait that a busy server asks for, up to a limit."""
    asked = [(getattr(cause, "headers", None) or {}).get("Retry-After", "") for cause in _causes(error)]
    return min(max((int(seconds) for seconds in asked if seconds.isdigit()), default=0), LONGEST_WAIT_SECONDS)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or error.__context__


def _escaped(text: str) -> str:
    """Escape only the characters that cannot be sent as they are."""
    return quote(re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", text), safe="%/:=&?~+!$,;'@()*[]|^{}")
