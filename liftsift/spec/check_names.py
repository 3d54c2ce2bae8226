"""The names of a readout's built-in data-quality checks, which a spec may list under `accept`, with their titles."""

CHECKS = {
    # Assignment
    "sample_ratio": "Sample ratio mismatch (SRM)",
    "allocation_change": "Traffic split changed over time",
    "confounding": "Assignment that depends on something else",
    "multiple_variants": "Units in several variants",
    "unknown_variants": "Unplanned variants",
    "variant_names": "Spelling of variant names",
    "mixed_experiments": "Several experiments in one table",
    "repeated_units": "Rows that may not be independent",
    "duplicate_units": "Duplicate units",
    "buyers_only": "Table may list only buyers",
    "totals": "Pre-aggregated totals",
    "selection": "Selection bias",
    "activation": "Activation balance",
    # Sources and joins
    "columns": "How the data was read",
    "missing_ids": "Rows with no variant or id",
    "attributes": "Join to the attribute tables",
    "identities": "Identity mapping",
    "samples": "Rows sampled from Spark",
    # Event logs
    "event_match": "Event ids that match no unit",
    "duplicate_events": "Duplicate events",
    "early_events": "Events just before exposure",
    "clock_offset": "Clocks that disagree",
    "event_slices": "Events found in only some variants",
    "tracking": "Tracking outage or surge",
    "time_range": "Dates covered by the data",
    "freshness": "Data freshness",
    # Values
    "missing_values": "Missing metric values",
    "unstated_missing": "Handling of units with no events",
    "filters": "Row filters",
    "placeholders": "Placeholder values",
    "mixed_currencies": "Mixed currencies",
    "covariate_balance": "Pre-experiment balance",
    "extreme_covariates": "Outliers in covariates",
    "outliers": "Outliers and skew",
    "small_samples": "Small samples",
    # Analysis
    "margin": "Non-inferiority margin",
    "novelty": "Novelty effect",
    "weighting": "Variance weighting",
    "stratification": "Small strata",
    "segments": "Segment columns",
    "factors": "Factor columns",
    # The programme
    "plan_changed": "Plan changed after the first readout",
}
