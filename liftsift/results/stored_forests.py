"""Fitted forests as they are stored beside a readout, so that they can predict for new units."""

import gzip
import zlib
from pathlib import Path
from typing import Literal

from liftsift.errors import InputError
from liftsift.results.versioned_files import Record, parse_stored
from liftsift.stats.bayes.forests import Tree

FORMAT_VERSION = 1
FORESTS_FILE = "forests.json.gz"


class Term(Record):
    """One numeric feature that encodes part of a factor. Its `kind` says how it is computed from the factor's value.

    A "number" is the value minus `origin`, or `value` where it is missing. The other kinds are indicators: "at_least"
    for a number of at least `value`, "missing" for a missing number, "level" for text in `levels` (or for missing text,
    if `levels` is empty), and "other" for any text outside `levels`.
    """

    factor: str
    kind: Literal["number", "at_least", "missing", "level", "other"]
    value: float = 0.0
    origin: float = 0.0
    levels: tuple[str, ...] = ()
    reference: bool = False
    """True for the reference level, which the other terms imply, so that a regression leaves it out."""

    @property
    def is_text(self) -> bool:
        return self.kind in ("level", "other")


class FittedForest(Record):
    """The forests of one metric and variant. Each posterior draw is a pair of trees: control's, then the variant's."""

    metric: str
    variant: str
    terms: list[Term]
    draws: list[tuple[Tree, Tree]]


class ForestFile(Record):
    """The contents of forests.json.gz."""

    format_version: int = FORMAT_VERSION
    forests: list[FittedForest]


def serialize_forests(forests: list[FittedForest]) -> bytes:
    """Return the forests as gzipped JSON. It has no timestamp, so the same forests always give the same bytes."""
    return gzip.compress(ForestFile(forests=forests).model_dump_json().encode(), compresslevel=4, mtime=0)


def read_forests(folder: Path) -> list[FittedForest]:
    """Return the forests that are stored in a run's folder, or raise InputError if they cannot be read."""
    file = folder / FORESTS_FILE
    try:
        content = gzip.decompress(file.read_bytes())
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or "it is damaged. Restore it from a backup, or run the readout again"
        raise InputError(f"{file}: the file cannot be read: {cause}.") from error
    return parse_stored(ForestFile, content, file, "a file of forests", FORMAT_VERSION).forests
