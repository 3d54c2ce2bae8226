"""Great Expectations' own judgement of a frame, and of a stream of them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import pyarrow as pa

from liftsift.engine.unit_blocks import gathered
from liftsift.errors import InputError
from liftsift.formatting import printable, quoted
from liftsift.tasks.validate.expectations.bind_columns import Question
from liftsift.tasks.validate.expectations.typed_rows import UnfitError
from liftsift.tasks.validate.great_expectations_suite import batches

if TYPE_CHECKING:
    from great_expectations.expectations.expectation import Expectation

# Each call of the library has a fixed cost.
BATCH_ROWS = 250_000


@dataclass(frozen=True)
class Outcome:
    """Of `rows`, an expectation about each value `judged` some and found some `unexpected`, the least its `example`.

    Any other has what the library `found`. One that could not be applied has a `fault`.
    """

    success: bool
    rows: int
    judged: int | None = None
    unexpected: int = 0
    example: tuple[Any, ...] = ()
    found: Mapping[str, Any] = field(default_factory=dict)
    fault: str | None = None

    @classmethod
    def of_counts(cls, question: Question, rows: int, judged: int, unexpected: int, example: tuple[Any, ...]) -> Self:
        """By the library's own rule for `mostly`."""
        success = not judged or (judged - unexpected) / judged >= question.arguments.get("mostly", 1)
        return cls(success, rows, judged, unexpected, example)

    @classmethod
    def of_fault(cls, error: UnfitError) -> Self:
        return cls(False, error.count, fault=error.cause)


def require_sound(question: Question) -> None:
    """Raise InputError for arguments that no data could meet, whichever way the rows are then judged."""
    with batches():
        _built(question.type, question.arguments)
    for regex in question.arguments.get("regex_list") or filter(None, [question.arguments.get("regex")]):
        try:
            pd.Series([""]).astype(str).str.contains(regex)
        except (re.error, ValueError) as error:
            raise InputError(f"{quoted(regex)} is not a regular expression: {error}") from None


def _built(kind: str, arguments: Mapping[str, Any]) -> "Expectation":
    from great_expectations.expectations.registry import get_expectation_impl

    try:
        return get_expectation_impl(kind)(**arguments)
    except Exception as error:
        raise InputError(printable(" ".join(str(error).split()))) from None


def asked(kind: str, arguments: Mapping[str, Any], frame: pd.DataFrame) -> tuple[bool, dict[str, Any]]:
    """Whether the library finds an expectation met, and its result."""
    with batches() as definition:
        expectation = _built(kind, arguments)
        try:
            result = definition.get_batch({"dataframe": frame}).validate(expectation, result_format="BASIC")
        except Exception as error:
            raise UnfitError(str(error)) from None
    raised = result.exception_info or {}
    for each in [raised] if "raised_exception" in raised else raised.values():
        if each["raised_exception"]:
            raise UnfitError(str(each["exception_message"]))
    return bool(result.success), dict(result.result)


def on_frame(question: Question, frame: pd.DataFrame) -> Outcome:
    success, result = asked(question.type, question.arguments, frame)
    if "element_count" not in result:
        return Outcome(success, len(frame), found=result)
    judged, unexpected = result["element_count"] - (result.get("missing_count") or 0), result["unexpected_count"] or 0
    return Outcome(success, len(frame), int(judged), int(unexpected), _least(question, frame) if unexpected else ())


def _least(question: Question, frame: pd.DataFrame) -> tuple[Any, ...]:
    """The library names the first unexpected values. The least does not depend on the order of the rows."""
    if not _is_sequence(question):
        try:
            frame = frame.sort_values(list(frame.columns))
        except (TypeError, ValueError):
            return ()
    for first in asked(question.type, question.arguments, frame)[1].get("partial_unexpected_list") or ():
        parts: Iterable[Any] = first.values() if isinstance(first, dict) else first if frame.shape[1] > 1 else [first]
        return tuple(None if pd.isna(each) is True else each for each in parts)
    return ()


def _is_sequence(question: Question) -> bool:
    return question.type.endswith(("increasing", "decreasing"))


def in_batches(question: Question, stream: Iterator[pa.RecordBatch]) -> Outcome | None:
    """For an expectation about each row alone, or about a row and the value before it. None for no batches."""
    total, last = None, None
    try:
        for frame in map(question.shape.frame, gathered(stream, BATCH_ROWS)):
            if last is not None and len(last):
                # The library passes a first value, whatever it is.
                own = on_frame(question, frame := pd.concat([last, frame], ignore_index=True))
                own = replace(own, rows=own.rows - 1, judged=(own.judged or 1) - 1)
            else:
                own = on_frame(question, frame)
            total, last = merged(question, total, own), frame.dropna().tail(1) if _is_sequence(question) else None
    except UnfitError as error:
        return Outcome.of_fault(error)
    return total


def merged(question: Question, one: Outcome | None, other: Outcome | None) -> Outcome | None:
    if one is None or other is None:
        return one or other
    if one.fault or other.fault:
        return one if one.fault else other
    if one.judged is None or other.judged is None:
        return replace(other if one.success else one, rows=one.rows + other.rows)
    examples = [each.example for each in (one, other) if each.example]
    if not _is_sequence(question):
        examples.sort(key=lambda example: [(each is None, each) for each in example])
    counts = (one.rows + other.rows, one.judged + other.judged, one.unexpected + other.unexpected)
    return Outcome.of_counts(question, *counts, next(iter(examples), ()))
