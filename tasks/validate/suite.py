"""The Great Expectations suite. It has no DuckDB source, so it judges a one-row profile of all the rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pandas as pd

from liftsift.errors import LiftsiftError
from liftsift.results import Check, Status
from liftsift.tasks.validate.findings import Finding, Limit

if TYPE_CHECKING:
    from great_expectations.data_context import AbstractDataContext


def judge(findings: list[Finding]) -> list[Check]:
    limits = {
        f"check_{number}_limit_{index}": limit
        for number, finding in enumerate(findings)
        for index, limit in enumerate(finding.limits)
    }
    broken = _broken(limits)
    checks = []
    for number, finding in enumerate(findings):
        severities = {limits[column].severity for column in broken if column.startswith(f"check_{number}_")}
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
    with _context() as context:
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
        asset = context.data_sources.add_pandas("liftsift").add_dataframe_asset("profile")
        batch = asset.add_batch_definition_whole_dataframe("all rows").get_batch({"dataframe": profile})
        results = batch.validate(ExpectationSuite(name="liftsift", expectations=expectations)).results
    outcomes = {str(r.expectation_config.kwargs["column"]): r.success for r in results if r.expectation_config}
    if outcomes.keys() != limits.keys():
        raise LiftsiftError("Great Expectations did not judge every check, so the data cannot be called valid.")
    return {column for column, success in outcomes.items() if not success}


@contextmanager
def _context() -> Iterator["AbstractDataContext"]:
    """A throwaway context with analytics off. The context is global, so a user's own is put back afterwards."""
    from great_expectations.data_context.data_context.context_factory import get_context, project_manager
    from great_expectations.data_context.types.base import (
        DataContextConfig,
        InMemoryStoreBackendDefaults,
        ProgressBarsConfig,
    )
    from great_expectations.exceptions import DataContextRequiredError

    try:
        previous = project_manager.get_current_project()
    except DataContextRequiredError:
        previous = None
    config = DataContextConfig(
        store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=ProgressBarsConfig(globally=False),
        analytics_enabled=False,
    )
    try:
        yield get_context(project_config=config, mode="ephemeral")
    finally:
        project_manager.set_project(previous)
