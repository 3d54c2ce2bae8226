"""Stage 2: count problems over all rows in SQL, and let a Great Expectations suite judge the counts."""

import logging
from dataclasses import dataclass

from liftsift.engine import Engine
from liftsift.results import Check, DailyCount
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.survey import survey
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate import allocation, amounts, assignment, contents, distributions, joins, pooling, settings
from liftsift.tasks.validate.activation import activation
from liftsift.tasks.validate.expectations import expected
from liftsift.tasks.validate.findings import Finding
from liftsift.tasks.validate.freshness import freshness
from liftsift.tasks.validate.logs import event_match
from liftsift.tasks.validate.population import buyers_only, taken_for_units
from liftsift.tasks.validate.repeats import duplicate_events
from liftsift.tasks.validate.samples import samples
from liftsift.tasks.validate.selection import selection
from liftsift.tasks.validate.suite import judge
from liftsift.tasks.validate.times import time_range
from liftsift.tasks.validate.totals import totals
from liftsift.tasks.validate.tracking import daily_counts, early_events, outages_in, tracking

__all__ = ["Validated", "examine", "judged", "validate", "validate_aggregates"]

log = logging.getLogger(__name__)

ON_ROWS = (
    allocation.sample_ratio,
    allocation.allocation_change,
    assignment.multiple_variants,
    assignment.unknown_variants,
    assignment.variant_names,
    assignment.duplicate_units,
    pooling.mixed_experiments,
    pooling.repeated_units,
    totals,
    taken_for_units,
    buyers_only,
    joins.attributes,
    joins.identities,
    contents.columns,
    contents.missing_ids,
    contents.filters,
    amounts.placeholders,
    amounts.mixed_currencies,
    time_range,
    freshness,
    settings.margin,
)
ON_EVENTS = (event_match, duplicate_events, early_events)
ON_AGGREGATES = (
    contents.missing_values,
    distributions.covariate_balance,
    distributions.extreme_covariates,
    distributions.outliers,
    distributions.small_samples,
    selection,
    activation,
    samples,
)


@dataclass(frozen=True)
class Validated:
    """`suspect` are the findings that could account for a verdict."""

    checks: list[Check]
    suspect: list[Finding]
    daily: list[DailyCount]


def validate(engine: Engine, dataset: Dataset) -> Validated:
    """The checks on rows: liftsift's own, then the spec's expectations."""
    log.info("Validating")
    findings, daily = examine(engine, dataset)
    checks = judged("rows", [*findings, *expected(engine, dataset, taken={finding.name for finding in findings})])
    return Validated(checks, [finding for finding in findings if finding.suspicion], daily)


def examine(engine: Engine, dataset: Dataset) -> tuple[list[Finding], list[DailyCount]]:
    """What liftsift's own checks find in the rows, and the counts by day that show it."""
    surveyed = survey(engine, dataset)
    outages = outages_in(dataset, surveyed)
    findings = [
        *(check(engine, dataset) for check in ON_ROWS),
        *(check(engine, dataset, surveyed) for check in ON_EVENTS),
        tracking(dataset, surveyed, outages),
    ]
    return list(filter(None, findings)), daily_counts(dataset, surveyed, outages)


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
