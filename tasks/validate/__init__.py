"""Stage 2: count problems over all rows in SQL, and let a Great Expectations suite judge the counts."""

import logging
from dataclasses import dataclass

from liftsift.engine import Engine
from liftsift.results import Check, DailyCount
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.event_diagnostics import survey
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate import guardrail_margin, joined_tables
from liftsift.tasks.validate.assignment import randomization_unit, sample_ratio, variant_consistency
from liftsift.tasks.validate.assignment.activation_balance import activation
from liftsift.tasks.validate.assignment.selection_bias import selection
from liftsift.tasks.validate.assignment.unit_population import buyers_only, taken_for_units
from liftsift.tasks.validate.events.duplicate_events import duplicate_events
from liftsift.tasks.validate.events.freshness import freshness
from liftsift.tasks.validate.events.id_match import event_match
from liftsift.tasks.validate.events.time_range import time_range
from liftsift.tasks.validate.events.tracking_outages import daily_counts, early_events, outages_in, tracking
from liftsift.tasks.validate.expectations import expected
from liftsift.tasks.validate.findings import Finding
from liftsift.tasks.validate.great_expectations_suite import judge
from liftsift.tasks.validate.spark_samples import samples
from liftsift.tasks.validate.totals_table import totals
from liftsift.tasks.validate.values import balance_and_outliers, missing_data_and_filters, placeholders_and_currencies

__all__ = ["Validated", "examine", "judged", "validate", "validate_aggregates"]

log = logging.getLogger(__name__)

ON_ROWS = (
    sample_ratio.sample_ratio,
    sample_ratio.allocation_change,
    variant_consistency.multiple_variants,
    variant_consistency.unknown_variants,
    variant_consistency.variant_names,
    variant_consistency.duplicate_units,
    randomization_unit.mixed_experiments,
    randomization_unit.repeated_units,
    totals,
    taken_for_units,
    buyers_only,
    joined_tables.attributes,
    joined_tables.identities,
    missing_data_and_filters.columns,
    missing_data_and_filters.missing_ids,
    missing_data_and_filters.filters,
    placeholders_and_currencies.placeholders,
    placeholders_and_currencies.mixed_currencies,
    time_range,
    freshness,
    guardrail_margin.margin,
)
ON_EVENTS = (event_match, duplicate_events, early_events)
ON_AGGREGATES = (
    missing_data_and_filters.missing_values,
    balance_and_outliers.covariate_balance,
    balance_and_outliers.extreme_covariates,
    balance_and_outliers.outliers,
    balance_and_outliers.small_samples,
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
