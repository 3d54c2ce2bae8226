"""Evaluate an expectation with Great Expectations itself, on one data frame or on a stream of batches."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import pyarrow as pa

from liftsift.engine.duckdb_engine import gather_batches
from liftsift.errors import InputError
from liftsift.formatting import escape_control_characters, quote
from liftsift.tasks.validate.apply_check_limits import use_batch_definition
from liftsift.tasks.validate.expectations.bind_columns import BoundExpectation
from liftsift.tasks.validate.expectations.typed_rows import UnsuitableDataError

if TYPE_CHECKING:
    from great_expectations.expectations.expectation import Expectation

# Batches are large because each call of the library has a fixed cost.
BATCH_ROWS = 250_000


@dataclass(frozen=True)
class Outcome:
    """The result of evaluating one expectation on some `rows`."""

    success: bool
    rows: int
    evaluated: int | None = None
    """For an expectation about each value, how many were tested. None for any other, such as one about a mean."""
    unexpected: int = 0
    """How many of the tested values break the expectation."""
    example: tuple[Any, ...] = ()
    """The smallest unexpected value, with one element for each tested column."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """The library's result, such as `observed_value`, for an expectation that is not about each value."""
    error: str | None = None
    """Why the expectation could not be evaluated, if it could not."""

    @classmethod
    def from_counts(
        cls, bound: BoundExpectation, rows: int, evaluated: int, unexpected: int, example: tuple[Any, ...]
    ) -> Self:
        """Return an outcome that succeeds if the proportion `mostly` of the values is as expected."""
        success = not evaluated or (evaluated - unexpected) / evaluated >= bound.arguments.get("mostly", 1)
        return cls(success, rows, evaluated, unexpected, example)

    @classmethod
    def from_error(cls, error: UnsuitableDataError) -> Self:
        return cls(False, error.count, error=error.cause)


def require_valid_arguments(bound: BoundExpectation) -> None:
    """Raise InputError for invalid arguments, so that they are refused even if the expectation is then run in SQL."""
    with use_batch_definition():
        _build_expectation(bound.type, bound.arguments)
    for regex in bound.arguments.get("regex_list") or filter(None, [bound.arguments.get("regex")]):
        try:
            pd.Series([""]).astype(str).str.contains(regex)
        except (re.error, ValueError) as error:
            cause = str(error).removeprefix("Invalid regular expression: ").removesuffix(f": {regex}")
            raise InputError(
                f"{quote(regex)} is not a valid regular expression, and the parser reports {quote(cause)}. "
                "Correct it. To match a special character, put a backslash before it"
            ) from None


def _build_expectation(expectation_type: str, arguments: Mapping[str, Any]) -> "Expectation":
    """Return the library's object for an expectation, or raise InputError if it refuses the arguments."""
    from great_expectations.expectations.registry import get_expectation_impl

    try:
        return get_expectation_impl(expectation_type)(**arguments)
    except Exception as error:
        raise InputError(escape_control_characters(_describe_refusal(error))) from None


def _describe_refusal(error: Exception) -> str:
    """Return the library's objection on one line. A validation error is reduced to each argument and its problem."""
    from great_expectations.compatibility.pydantic import ValidationError

    if isinstance(error, ValidationError):
        problems = (f"`{'.'.join(map(str, problem['loc']))}`: {problem['msg']}" for problem in error.errors())
        return "; ".join(problem.removeprefix("`__root__`: ") for problem in problems).replace(
            ": unexpected value; permitted: ", " must be one of "
        )
    return " ".join(str(error).split())


def run_expectation(
    expectation_type: str, arguments: Mapping[str, Any], frame: pd.DataFrame
) -> tuple[bool, dict[str, Any]]:
    """Return whether a data frame meets an expectation, and the library's detailed result.

    Raises UnsuitableDataError if the library raises an exception, or records one in its result.
    """
    with use_batch_definition() as definition:
        expectation = _build_expectation(expectation_type, arguments)
        try:
            result = definition.get_batch({"dataframe": frame}).validate(expectation, result_format="BASIC")
        except Exception as error:
            raise UnsuitableDataError(str(error)) from None
    # The library gives either one record of an exception, or one for each of its metrics.
    exception_info = result.exception_info or {}
    for record in [exception_info] if "raised_exception" in exception_info else exception_info.values():
        if record["raised_exception"]:
            raise UnsuitableDataError(str(record["exception_message"]))
    return bool(result.success), dict(result.result)


def evaluate_frame(bound: BoundExpectation, frame: pd.DataFrame) -> Outcome:
    """Evaluate an expectation on one data frame, and count the unexpected values if it is about each value."""
    success, details = run_expectation(bound.type, bound.arguments, frame)
    if "element_count" not in details:
        return Outcome(success, len(frame), details=details)
    evaluated = details["element_count"] - (details.get("missing_count") or 0)
    unexpected = details["unexpected_count"] or 0
    return Outcome(
        success, len(frame), int(evaluated), int(unexpected), _find_example(bound, frame) if unexpected else ()
    )


def _find_example(bound: BoundExpectation, frame: pd.DataFrame) -> tuple[Any, ...]:
    """Return the smallest unexpected value, or the first one if the expectation is about the rows' order.

    The library lists the first unexpected values. Sorting makes the example independent of the order of the rows.
    """
    if not _depends_on_order(bound):
        try:
            frame = frame.sort_values(list(frame.columns))
        except (TypeError, ValueError):
            return ()
    _, details = run_expectation(bound.type, bound.arguments, frame)
    if not (unexpected := details.get("partial_unexpected_list")):
        return ()
    first = unexpected[0]
    if isinstance(first, dict):
        values: Iterable[Any] = first.values()
    else:
        values = first if frame.shape[1] > 1 else [first]
    return tuple(None if pd.isna(value) is True else value for value in values)


def _depends_on_order(bound: BoundExpectation) -> bool:
    return bound.type.endswith(("increasing", "decreasing"))


def evaluate_batches(bound: BoundExpectation, batches: Iterator[pa.RecordBatch]) -> Outcome | None:
    """Evaluate an expectation batch by batch, and merge the outcomes. Return None if there are no batches.

    This suits an expectation about each row alone, or about a row and the value before it.
    """
    total, previous_row = None, None
    try:
        for frame in map(bound.layout.to_frame, gather_batches(batches, BATCH_ROWS)):
            if previous_row is not None and len(previous_row):
                # The library always passes a first value, so the previous batch's last goes first and is not counted.
                frame = pd.concat([previous_row, frame], ignore_index=True)
                outcome = evaluate_frame(bound, frame)
                outcome = replace(outcome, rows=outcome.rows - 1, evaluated=(outcome.evaluated or 1) - 1)
            else:
                outcome = evaluate_frame(bound, frame)
            total = merge_outcomes(bound, total, outcome)
            if _depends_on_order(bound):
                previous_row = frame.dropna().tail(1)
    except UnsuitableDataError as error:
        return Outcome.from_error(error)
    return total


def merge_outcomes(bound: BoundExpectation, first: Outcome | None, second: Outcome | None) -> Outcome | None:
    """Return the outcome for two sets of rows together. None stands for no rows, and an error overrides the rest."""
    if first is None or second is None:
        return first or second
    if first.error or second.error:
        return first if first.error else second
    rows = first.rows + second.rows
    if first.evaluated is None or second.evaluated is None:
        return replace(second if first.success else first, rows=rows)
    examples = [outcome.example for outcome in (first, second) if outcome.example]
    if not _depends_on_order(bound):
        examples.sort(key=lambda example: [(value is None, value) for value in example])
    evaluated, unexpected = first.evaluated + second.evaluated, first.unexpected + second.unexpected
    return Outcome.from_counts(bound, rows, evaluated, unexpected, examples[0] if examples else ())
