"""What every stored document has in common."""

import json
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from liftsift.errors import InputError


class Record(BaseModel):
    """NaN and infinity are refused: what cannot be estimated is None, with a reason."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class LaterFormatError(InputError):
    """A stored file that is sound, but from a later release."""


R = TypeVar("R", bound=Record)


def read_stored(model: type[R], file: Path, what: str, latest: int) -> R:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{file}: the file cannot be read: {error.strerror}.") from error
    return parse_stored(model, content, file, what, latest)


def parse_stored(model: type[R], content: bytes, file: Path, what: str, latest: int) -> R:
    """Read a JSON document that carries a format version, or raise InputError."""
    try:
        document = json.loads(content)
    except ValueError as error:
        raise InputError(f"{file}: this is not {what}, because it is not valid JSON.") from error
    version = document.get("format_version") if isinstance(document, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{file}: this is not {what}, because it has no format_version.")
    if version > latest:
        raise LaterFormatError(
            f"{file}: this has format {version}, from a later liftsift. Upgrade liftsift to open it."
        )
    try:
        return model.model_validate(document)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{file}: this is {what}, but it is damaged at {key}.") from error
