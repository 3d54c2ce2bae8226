"""Addresses of data and of clusters. Their secrets stay in the environment, and the spec only names them."""

import json
import os
import re
from typing import Annotated, Any
from urllib.parse import unquote

from pydantic import AfterValidator, PlainSerializer

from liftsift.errors import InputError
from liftsift.spec.parsing.field_types import Text

VARIABLE = re.compile(r"\$\{(\w+)\}")
# A password after the user's name, or a parameter that signs the request or logs in.
CREDENTIAL = re.compile(
    r"://[^/@:]*:([^@]*)@|(?:^|[?&;\s])[\w-]*(?:password|token|signature|sig|secret|key)\s*=\s*([^&;\s]*)",
    re.IGNORECASE,
)
# A password that is not escaped, which another library may split and quote in pieces.
PASSWORD = re.compile(r"://[^/:]*:(.*)@|(?:password|passwd|pwd)\s*=\s*('[^']*'|.*?(?=[&\s]\w+=|$))", re.IGNORECASE)
SHORTEST_SECRET = 4


def is_url(path: str) -> bool:
    return "://" in path or bool(VARIABLE.match(path))


def _without_credentials(address: str) -> str:
    found = (match[1] or match[2] for match in CREDENTIAL.finditer(address))
    if any(secret and not VARIABLE.fullmatch(secret) for secret in found):
        raise ValueError("this holds a credential. Put it in an environment variable, and write ${NAME} in its place.")
    return address


def typed(value: Any) -> Any:
    """A spec's values arrive as text, and another library would take "false" for true."""
    if isinstance(value, dict):
        return {key: typed(each) for key, each in value.items()}
    plain = isinstance(value, str) and re.fullmatch(r"true|false|(0|[1-9]\d{0,8})(\.\d*[1-9])?", value, re.IGNORECASE)
    return json.loads(value.lower()) if plain else value


def _hidden(options: dict[str, Any]) -> dict[str, str]:
    return {key: value if VARIABLE.fullmatch(str(value)) else "(hidden)" for key, value in options.items()}


Address = Annotated[Text, AfterValidator(_without_credentials)]
PathOrUrl = Annotated[Text, AfterValidator(lambda path: _without_credentials(path) if is_url(path) else path)]
Options = Annotated[dict[str, Any], AfterValidator(typed), PlainSerializer(_hidden)]


class Secrets:
    """Fills in variables, and remembers what must be kept out of a message that quotes another library."""

    def __init__(self) -> None:
        self._known: dict[str, str] = {}

    def filled(self, value: Any) -> Any:
        """Text, or any nesting of it."""
        if isinstance(value, dict):
            return {key: self.filled(each) for key, each in value.items()}
        if not isinstance(value, str):
            return value
        text = VARIABLE.sub(self._variable, value)
        for password in (match[1] or match[2] or "" for match in PASSWORD.finditer(text)):
            for piece in (password, unquote(password), *re.split(r"[@/:?#&='\s]", password)):
                self._known.setdefault(piece, "(hidden)")
        return text

    def options(self, options: dict[str, Any]) -> dict[str, Any]:
        for value in options.values():
            if isinstance(value, dict):
                self.options(value)
            elif isinstance(value, str) and not VARIABLE.search(value):
                self._known[value] = "(hidden)"
        return dict(self.filled(options))

    def scrubbed(self, text: str) -> str:
        for secret in sorted((each for each in self._known if len(each) >= SHORTEST_SECRET), key=len, reverse=True):
            text = text.replace(secret, self._known[secret])
        return CREDENTIAL.sub(lambda match: match[0].replace(match[1] or match[2] or "\0", "(hidden)"), text)

    def _variable(self, reference: re.Match[str]) -> str:
        if not (value := os.environ.get(reference[1])):
            raise InputError(f"The environment variable {reference[1]} is not set, and the spec needs it.")
        self._known[value] = reference[0]
        self._known |= {match[1] or match[2] or "": "(hidden)" for match in CREDENTIAL.finditer(value)}
        return value
