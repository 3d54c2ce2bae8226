"""The base class of stored records, and the reading of JSON files that carry a format version."""

import json
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from liftsift.errors import InputError


class Record(BaseModel):
    """An immutable stored record. It refuses NaN and infinity: what cannot be estimated is None, with a reason."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class LaterFormatError(InputError):
    """A stored file is intact, but was written by a later release in a format that this one cannot read."""


RECOVERY = "Check the path, or restore the file from a backup."
R = TypeVar("R", bound=Record)


def read_stored(model: type[R], file: Path, description: str, latest_version: int) -> R:
    """Read a versioned JSON file into a model, as `parse_stored` does, or raise InputError."""
    try:
        content = file.read_bytes()
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(f"{file}: {description} was expected, but there is no such file. Check the path.") from error
    except OSError as error:
        raise InputError(f"{file}: the file cannot be read: {error.strerror}.") from error
    return parse_stored(model, content, file, description, latest_version)


def parse_stored(model: type[R], content: bytes, file: Path, description: str, latest_version: int) -> R:
    """Parse a versioned JSON document into a model, or raise InputError.

    `description` says what the file should be, such as "a portfolio", and `latest_version` is the newest format known.
    """
    try:
        document = json.loads(content)
    except ValueError as error:
        raise InputError(f"{file}: this file is not {description}, because it is not valid JSON. {RECOVERY}") from error
    version = document.get("format_version") if isinstance(document, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{file}: this file is not {description}, because it has no format_version key. {RECOVERY}")
    if version > latest_version:
        raise LaterFormatError(
            f"{file}: this file has format version {version}, from a later release. Upgrade liftsift to open it."
        )
    try:
        return model.model_validate(document)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(
            f"{file}: this file is {description}, but it is damaged: its field `{key}` is missing or invalid. "
            f"{RECOVERY}"
        ) from error
