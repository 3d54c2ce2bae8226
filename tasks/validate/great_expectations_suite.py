"""The Great Expectations suite. It has no DuckDB source, so it judges a one-row profile of all the rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import TYPE_CHECKING

import pandas as pd

from liftsift.errors import LiftsiftError
from liftsift.results import Check, Status
from liftsift.tasks.validate.findings import Finding, Limit

if TYPE_CHECKING:
    from great_expectations.core.batch_definition import BatchDefinition
    from great_expectations.data_context import AbstractDataContext

_turn = Lock()


def judge(findings: list[Finding]) -> list[Check]:
    """Many checks have the very same count and limit, and one expectation serves them all."""
    distinct = dict.fromkeys(limit for finding in findings for limit in finding.limits)
    limits = {f"limit_{number}": limit for number, limit in enumerate(distinct)}
    broken, checks = {limits[column] for column in _broken(limits)}, []
    for finding in findings:
        severities = {limit.severity for limit in finding.limits if limit in broken}
        status: Status = "fail" if "critical" in severities else "warn" if severities else "pass"
        message = f"{finding.message} {finding.advice}".strip() if severities else finding.message
        checks.append(Check(name=finding.name, status=status, count=finding.count, message=message))
    return checks


def _broken(limits: dict[str, Limit]) -> set[str]:
    # Importing it takes seconds, which a run that stops at a bad file should not wait for.
    from great_expectations.core import ExpectationSuite
    from great_expectations.expectations import ExpectColumnMaxToBeBetween
    from great_expectations.expectations.metadata_types import FailureSeverity

    profile = pd.DataFrame({column: [limit.value] for column, limit in limits.items()}, dtype=float)
    with batches() as profiles:
        expectations = [
            ExpectColumnMaxToBeBetween(
                column=column,
                min_value=limit.low,
                max_value=limit.high,
                strict_min=limit.strict_low,
                strict_max=limit.strict_high,
                severity=FailureSeverity(limit.severity),
            )
            for column, limit in limits.items()
        ]
        batch = profiles.get_batch({"dataframe": profile})
        results = batch.validate(ExpectationSuite(name="liftsift", expectations=expectations)).results
    outcomes = {str(r.expectation_config.kwargs["column"]): r.success for r in results if r.expectation_config}
    if outcomes.keys() != limits.keys():
        raise LiftsiftError("Great Expectations did not judge every check, so the data cannot be called valid.")
    return {column for column, success in outcomes.items() if not success}


@contextmanager
def batches() -> Iterator["BatchDefinition[None]"]:
    """A way to hand the library frames. Its context is global, so threads take turns, and a user's own is put back."""
    from great_expectations.data_context.data_context.context_factory import project_manager
    from great_expectations.exceptions import DataContextRequiredError

    with _turn:
        try:
            previous = project_manager.get_current_project()
        except DataContextRequiredError:
            previous = None
        try:
            context, profiles = _context()
            project_manager.set_project(context)
            yield profiles
        finally:
            project_manager.set_project(previous)


@cache
def _context() -> tuple["AbstractDataContext", "BatchDefinition[None]"]:
    """In memory, with analytics off. Making one takes longer than using it."""
    from great_expectations.data_context.data_context.context_factory import get_context
    from great_expectations.data_context.types.base import (
        DataContextConfig,
        InMemoryStoreBackendDefaults,
        ProgressBarsConfig,
    )

    config = DataContextConfig(
        store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=ProgressBarsConfig(globally=False),
        analytics_enabled=False,
    )
    context = get_context(project_config=config, mode="ephemeral")
    asset = context.data_sources.add_pandas("liftsift").add_dataframe_asset("profile")
    return context, asset.add_batch_definition_whole_dataframe("all rows")
