"""Stage 2: the data-quality checks.

Each check measures a problem over all rows, in SQL or block by block, and a Great Expectations suite turns those
measurements into a pass, a warning or a failure.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

from liftsift.engine import Engine
from liftsift.results import Check, DailyCount
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate import guardrail_margin, joined_tables, rows_copied_from_spark, totals_table
from liftsift.tasks.validate.apply_check_limits import apply_limits
from liftsift.tasks.validate.assignment import (
    activation_balance,
    confounding,
    randomization_unit,
    sample_ratio,
    selection_bias,
    unit_population,
    variant_consistency,
)
from liftsift.tasks.validate.events import freshness, time_range
from liftsift.tasks.validate.events.event_check import MAX_DAYS, declare_event_columns, run_event_checks
from liftsift.tasks.validate.expectations import check_expectations
from liftsift.tasks.validate.findings import Finding
from liftsift.tasks.validate.values import balance_and_outliers, missing_data_and_filters, placeholders_and_currencies

__all__ = [
    "ValidationResults",
    "declare_event_columns",
    "judge_findings",
    "measure_findings",
    "validate",
    "validate_aggregates",
]

log = logging.getLogger(__name__)

# A check returns None where it does not apply. Results are reported in this order.
ROW_CHECKS = (
    sample_ratio.check_sample_ratio,
    sample_ratio.check_allocation_change,
    confounding.check_confounding,
    variant_consistency.check_multiple_variants,
    variant_consistency.check_unknown_variants,
    variant_consistency.check_variant_names,
    variant_consistency.check_duplicate_units,
    randomization_unit.check_mixed_experiments,
    randomization_unit.check_repeated_units,
    totals_table.check_totals,
    unit_population.check_totals_read_as_units,
    unit_population.check_buyers_only,
    joined_tables.check_attributes,
    joined_tables.check_identities,
    missing_data_and_filters.check_columns,
    missing_data_and_filters.check_missing_ids,
    missing_data_and_filters.check_filters,
    placeholders_and_currencies.check_placeholders,
    placeholders_and_currencies.check_mixed_currencies,
    time_range.check_time_range,
    freshness.check_freshness,
    guardrail_margin.check_margin,
)
AGGREGATE_CHECKS = (
    missing_data_and_filters.check_missing_values,
    balance_and_outliers.check_covariate_balance,
    balance_and_outliers.report_extreme_covariates,
    balance_and_outliers.check_outliers,
    balance_and_outliers.check_small_samples,
    selection_bias.check_selection,
    activation_balance.check_activation,
    rows_copied_from_spark.report_samples,
)


@dataclass(frozen=True)
class ValidationResults:
    """The outcome of the checks on rows."""

    checks: list[Check]
    bias_findings: list[Finding]
    """The findings with a possible bias, which could account for a verdict."""
    daily: list[DailyCount]
    """Exposures and events by day, for the report's charts."""


def validate(engine: Engine, dataset: Dataset) -> ValidationResults:
    """Run the checks on rows: the built-in ones, then the spec's own expectations."""
    log.info("Checking the data")
    findings, daily_counts = measure_findings(engine, dataset)
    expectation_findings = check_expectations(engine, dataset, used_names={finding.name for finding in findings})
    checks = judge_findings("rows", [*findings, *expectation_findings])
    return ValidationResults(checks, [finding for finding in findings if finding.possible_bias], daily_counts)


def measure_findings(engine: Engine, dataset: Dataset) -> tuple[list[Finding], list[DailyCount]]:
    """Return the measurements of the built-in checks on rows, and the daily counts of exposures and events."""
    findings = list(
        filter(None, [*(check(engine, dataset) for check in ROW_CHECKS), *run_event_checks(engine, dataset)])
    )
    return findings, [*_count_daily_exposures(dataset), *(row for finding in findings for row in finding.daily_counts)]


def _count_daily_exposures(dataset: Dataset) -> Iterator[DailyCount]:
    timeline, cohort = dataset.timeline, dataset.cohort
    if dataset.spec.units.time and cohort.coverage:
        for day in range(timeline.day(cohort.coverage.first), timeline.day(cohort.coverage.last) + 1)[-MAX_DAYS:]:
            exposures = cohort.entries.counts[cohort.entries.day == day].sum(axis=0).tolist()
            for variant, count in zip(cohort.variants, exposures, strict=True):
                yield DailyCount(date=timeline.date(day), metric=None, variant=variant, count=count, flagged=False)


def validate_aggregates(dataset: Dataset, aggregates: Aggregates) -> list[Check]:
    """Run the checks that need each unit's metric values, which for an event log exist only after aggregation."""
    findings = (check(dataset, aggregates) for check in AGGREGATE_CHECKS)
    return judge_findings("aggregates", [finding for finding in findings if finding])


def judge_findings(subject: str, findings: list[Finding]) -> list[Check]:
    """Turn measurements into checks with a status, and log each one. `subject` names what was checked, for the log."""
    checks = apply_limits(findings)
    for check in checks:
        level = logging.DEBUG if check.status == "pass" else logging.WARNING
        log.log(level, "%s: %s", check.name, check.message, extra={"check": check})
    log.info("%d of %d checks on %s passed", sum(check.status == "pass" for check in checks), len(checks), subject)
    return checks
