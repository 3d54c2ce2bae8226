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
    """One numeric feature of a factor.

    A `number` is the value less `origin`, or `value` in a gap. `at_least` and `missing` mark numbers; `level` marks
    the text in `levels`, or with none a gap, and `other` any text outside `levels`. A `reference` term is implied by
    the rest, so a regression leaves it out.
    """

    factor: str
    kind: Literal["number", "at_least", "missing", "level", "other"]
    value: float = 0.0
    origin: float = 0.0
    levels: tuple[str, ...] = ()
    reference: bool = False

    @property
    def is_text(self) -> bool:
        return self.kind in ("level", "other")


class FittedForest(Record):
    """Each draw is control's tree and the variant's."""

    metric: str
    variant: str
    terms: list[Term]
    draws: list[tuple[Tree, Tree]]


class ForestFile(Record):
    format_version: int = FORMAT_VERSION
    forests: list[FittedForest]


def packed(forests: list[FittedForest]) -> bytes:
    return gzip.compress(ForestFile(forests=forests).model_dump_json().encode(), compresslevel=4, mtime=0)


def read_forests(folder: Path) -> list[FittedForest]:
    file = folder / FORESTS_FILE
    try:
        content = gzip.decompress(file.read_bytes())
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or "it is damaged"
        raise InputError(f"{file}: the file cannot be read: {cause}.") from error
    return parse_stored(ForestFile, content, file, "a file of forests", FORMAT_VERSION).forests
