"""Apply the checks' limits with Great Expectations.

The library cannot read DuckDB, so it is given a one-row profile with a column for each measurement.
"""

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

_context_lock = Lock()


def apply_limits(findings: list[Finding]) -> list[Check]:
    """Return a check for each finding: failed if a critical limit is broken, a warning if another is, else passed."""
    # Many findings have the same value and limit, and one expectation serves them all.
    distinct = dict.fromkeys(limit for finding in findings for limit in finding.limits)
    limits = {f"limit_{number}": limit for number, limit in enumerate(distinct)}
    broken = {limits[column] for column in _find_broken_limits(limits)}
    checks = []
    for finding in findings:
        severities = {limit.severity for limit in finding.limits if limit in broken}
        status: Status = "fail" if "critical" in severities else "warn" if severities else "pass"
        message = f"{finding.message} {finding.advice}".strip() if severities else finding.message
        checks.append(Check(name=finding.name, status=status, count=finding.count, message=message))
    return checks


def _find_broken_limits(limits: dict[str, Limit]) -> set[str]:
    """Return the keys of the limits whose value is out of range."""
    # Importing the library takes seconds, which a run that stops at a bad file should not wait for.
    from great_expectations.core import ExpectationSuite
    from great_expectations.expectations import ExpectColumnMaxToBeBetween
    from great_expectations.expectations.metadata_types import FailureSeverity

    profile = pd.DataFrame({column: [limit.value] for column, limit in limits.items()}, dtype=float)
    with use_batch_definition() as batch_definition:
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
        batch = batch_definition.get_batch({"dataframe": profile})
        results = batch.validate(ExpectationSuite(name="liftsift", expectations=expectations)).results
    outcomes = {
        str(result.expectation_config.kwargs["column"]): result.success
        for result in results
        if result.expectation_config
    }
    if outcomes.keys() != limits.keys():
        raise LiftsiftError("Great Expectations returned no result for some checks, so the data is not validated.")
    return {column for column, success in outcomes.items() if not success}


@contextmanager
def use_batch_definition() -> Iterator["BatchDefinition[None]"]:
    """Yield the batch definition through which Great Expectations is given data frames.

    The library's context is global, so threads take turns under a lock, and a user's context is then restored.
    """
    from great_expectations.data_context.data_context.context_factory import project_manager
    from great_expectations.exceptions import DataContextRequiredError

    with _context_lock:
        try:
            previous = project_manager.get_current_project()
        except DataContextRequiredError:
            previous = None
        try:
            context, batch_definition = _create_context()
            project_manager.set_project(context)
            yield batch_definition
        finally:
            project_manager.set_project(previous)


@cache
def _create_context() -> tuple["AbstractDataContext", "BatchDefinition[None]"]:
    """Create an in-memory context with analytics off. It is cached, as creating it takes longer than using it."""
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
