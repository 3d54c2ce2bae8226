"""Stage 2: count problems over all rows in SQL, and let a Great Expectations suite judge the counts."""

import logging

from liftsift.engine import Engine
from liftsift.results import Check
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate import assignment, contents, distributions, logs, settings
from liftsift.tasks.validate.expectations import expectations
from liftsift.tasks.validate.findings import Finding
from liftsift.tasks.validate.freshness import freshness
from liftsift.tasks.validate.samples import samples
from liftsift.tasks.validate.selection import selection
from liftsift.tasks.validate.suite import judge

__all__ = ["judged", "validate", "validate_aggregates"]

log = logging.getLogger(__name__)

ON_ROWS = (
    assignment.sample_ratio,
    assignment.multiple_variants,
    assignment.unknown_variants,
    assignment.variant_names,
    assignment.duplicate_units,
    contents.columns,
    contents.missing_ids,
    contents.filters,
    logs.event_match,
    logs.duplicate_events,
    logs.time_range,
    freshness,
    settings.margin,
)
ON_AGGREGATES = (
    contents.missing_values,
    distributions.covariate_balance,
    distributions.extreme_covariates,
    distributions.outliers,
    distributions.small_samples,
    selection,
    samples,
)


def validate(engine: Engine, dataset: Dataset) -> list[Check]:
    """The checks on rows: liftsift's own, then the spec's expectations."""
    log.info("Validating")
    findings = [finding for check in ON_ROWS if (finding := check(engine, dataset))]
    return judged("rows", [*findings, *expectations(engine, dataset, taken={finding.name for finding in findings})])


def validate_aggregates(dataset: Dataset, aggregates: Aggregates) -> list[Check]:
    """The checks that need each unit's values, which for an event log exist only after aggregation."""
    return judged("aggregates", [finding for check in ON_AGGREGATES if (finding := check(dataset, aggregates))])


def judged(subject: str, findings: list[Finding]) -> list[Check]:
    checks = judge(findings)
    for check in checks:
        level = logging.DEBUG if check.status == "pass" else logging.WARNING
        log.log(level, "%s: %s", check.name, check.message, extra={"check": check})
    log.info("%d of %d checks on %s passed", sum(check.status == "pass" for check in checks), len(checks), subject)
    return checks
