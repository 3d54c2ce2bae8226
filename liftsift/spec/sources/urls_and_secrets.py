"""Keeps credentials out of specs and messages. A spec names an environment variable, as ${NAME}, for each secret."""

import json
import os
import re
from typing import Annotated, Any
from urllib.parse import unquote

from pydantic import AfterValidator, PlainSerializer

from liftsift.errors import InputError
from liftsift.spec.parsing.field_types import Text

ENV_VARIABLE = re.compile(r"\$\{(\w+)\}")
# Matches a password after the user name in a URL, or a parameter such as a token or a signature.
CREDENTIAL = re.compile(
    r"://[^/@:]*:([^@]*)@|(?:^|[?&;\s])[\w-]*(?:password|token|signature|sig|secret|key)\s*=\s*([^&;\s]*)",
    re.IGNORECASE,
)
# Also matches a password that is not URL-escaped, which another library may split and then quote in pieces.
PASSWORD = re.compile(r"://[^/:]*:(.*)@|(?:password|passwd|pwd)\s*=\s*('[^']*'|.*?(?=[&\s]\w+=|$))", re.IGNORECASE)
MIN_SECRET_LENGTH = 4
"""Shorter secrets are not removed from messages, because they would also match ordinary text."""


def is_url(path: str) -> bool:
    """Return whether a `path` is a URL, or starts with an environment variable that may hold one."""
    return "://" in path or bool(ENV_VARIABLE.match(path))


def _find_secrets(pattern: re.Pattern[str], text: str) -> list[str]:
    """Return the non-empty secrets that `CREDENTIAL` or `PASSWORD` matches in a text."""
    secrets = (match[1] or match[2] for match in pattern.finditer(text))
    return [secret for secret in secrets if secret]


def _reject_credentials(address: str) -> str:
    """Return an address unchanged, or raise ValueError if a password or token is written out in it."""
    if any(not ENV_VARIABLE.fullmatch(secret) for secret in _find_secrets(CREDENTIAL, address)):
        raise ValueError(
            "this address holds a credential, such as a password or token. "
            "Put it in an environment variable, and write ${NAME} in its place."
        )
    return address


def parse_option_values(value: Any) -> Any:
    """Convert text such as "false" or "30" to a boolean or number, in a value or throughout a dict of options.

    A spec's values are read as text, and the library that gets the options would treat the text "false" as true.
    """
    if isinstance(value, dict):
        return {key: parse_option_values(item) for key, item in value.items()}
    if isinstance(value, str) and re.fullmatch(r"true|false|(0|[1-9]\d{0,8})(\.\d*[1-9])?", value, re.IGNORECASE):
        return json.loads(value.lower())
    return value


def _hide_values(options: dict[str, Any]) -> dict[str, str]:
    """Return options that are safe to store: every value is hidden, unless it only names an environment variable."""
    return {key: value if ENV_VARIABLE.fullmatch(str(value)) else "(hidden)" for key, value in options.items()}


Address = Annotated[Text, AfterValidator(_reject_credentials)]
PathOrUrl = Annotated[Text, AfterValidator(lambda path: _reject_credentials(path) if is_url(path) else path)]
Options = Annotated[dict[str, Any], AfterValidator(parse_option_values), PlainSerializer(_hide_values)]


class Secrets:
    """Substitutes environment variables, and remembers the secrets so as to redact them in other libraries' errors."""

    def __init__(self) -> None:
        self._replacements: dict[str, str] = {}
        """What to show in place of each secret."""

    def filled(self, value: Any) -> Any:
        """Replace each ${NAME} in a text, or in a nested dict of texts, and remember any passwords in the result."""
        if isinstance(value, dict):
            return {key: self.filled(item) for key, item in value.items()}
        if not isinstance(value, str):
            return value
        text = ENV_VARIABLE.sub(self._read_variable, value)
        for password in _find_secrets(PASSWORD, text):
            for piece in (password, unquote(password), *re.split(r"[@/:?#&='\s]", password)):
                self._replacements.setdefault(piece, "(hidden)")
        return text

    def options(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return options with environment variables substituted. Any text written out in them counts as a secret."""
        for value in options.values():
            if isinstance(value, dict):
                self.options(value)
            elif isinstance(value, str) and not ENV_VARIABLE.search(value):
                self._replacements[value] = "(hidden)"
        return dict(self.filled(options))

    def redact(self, text: str) -> str:
        """Return a text without the remembered secrets, or anything else that looks like a credential."""
        for secret in sorted(self._replacements, key=len, reverse=True):
            if len(secret) >= MIN_SECRET_LENGTH:
                text = text.replace(secret, self._replacements[secret])
        return CREDENTIAL.sub(_hide_credential, text)

    def _read_variable(self, placeholder: re.Match[str]) -> str:
        """Return the value of a ${NAME} placeholder and remember it as a secret, or raise InputError if it is unset."""
        name = placeholder[1]
        value = os.environ.get(name)
        if not value:
            raise InputError(f"The environment variable {name} is not set, and the spec needs it. Set it first.")
        self._replacements[value] = placeholder[0]
        self._replacements |= dict.fromkeys(_find_secrets(CREDENTIAL, value), "(hidden)")
        return value


def _hide_credential(match: re.Match[str]) -> str:
    """Return the text that `CREDENTIAL` matched, with the secret in it hidden."""
    secret = match[1] or match[2]
    return match[0].replace(secret, "(hidden)") if secret else match[0]
