"""Outlines a spec for the export of an analytics or experimentation vendor, such as GA4 or Optimizely."""

import logging
from pathlib import Path
from typing import NamedTuple

from sqlglot import exp

from liftsift.draft.choose_primary import choose_primary
from liftsift.draft.cli_overrides import SpecOverrides
from liftsift.draft.spec_outline import EVENT_LOG_NAME, MetricKeys, SpecLine, SpecOutline
from liftsift.engine import Engine, sql
from liftsift.formatting import join_names, quote
from liftsift.spec.parsing.where_clause import add_membership_condition
from liftsift.spec.sources.vendor_presets import EVENT, PRESETS, VARIANT, PresetName
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.columns.column_builder import ColumnBuilder
from liftsift.tasks.ingest.columns.vendor_presets import (
    add_columns,
    count_commonest,
    detect_preset,
    experiments,
    is_exposure_event,
    keep_exposures,
)
from liftsift.tasks.ingest.open_source import open_source
from liftsift.tasks.ingest.raw_source import Scan, explaining_read_errors

log = logging.getLogger(__name__)

MAX_EVENTS_WITH_METRICS, MAX_NAMES_IN_COMMENT = 8, 40
PARQUET_GLOB = "/**/*.parquet"


class ExportPaths(NamedTuple):
    exposures: str
    events: str


def find_export_paths(data_path: str) -> ExportPaths:
    """Return the paths of the exposures and the events. Both are `data_path`, unless each has its own folder."""
    for exposures_folder, events_folder in filter(None, (preset.folders for preset in PRESETS.values())):
        if exposures_folder in data_path:
            root, exposures_path = data_path.partition(exposures_folder)[0], data_path
        else:
            root = f"{data_path.rstrip('/')}/"
            exposures_path = root + exposures_folder
        if all(Path(root, folder).expanduser().is_dir() for folder in (exposures_folder, events_folder)):
            if Path(exposures_path).expanduser().is_dir():
                exposures_path = exposures_path.rstrip("/") + PARQUET_GLOB
            return ExportPaths(exposures_path, root + events_folder + PARQUET_GLOB)
    return ExportPaths(data_path, data_path)


def outline_export(engine: Engine, source: Scan, paths: ExportPaths, overrides: SpecOverrides) -> SpecOutline | None:
    """Outline a spec for a vendor's export, or return None if the source is not one.

    A source that has its own variant column, and no experiment in the vendor's format, is taken for an ordinary table
    that only shares some column names with an export.
    """
    builder, events_settings = ColumnBuilder(engine, source), overrides.build_source(paths.events)
    with explaining_read_errors(source.label, source.files):
        preset = events_settings.preset or detect_preset(builder)
        if not preset:
            return None
        log.info("This is an export from %s", preset)
        add_columns(builder, preset, [EVENT])
        exposure_line, variants = _find_exposures(builder, preset, overrides)
        if not (variants or events_settings.preset) and _has_variant_column(source):
            return None
    events = source if paths.exposures == paths.events else open_source(engine, EVENT_LOG_NAME, events_settings, Path())
    with explaining_read_errors(events.label, events.files):
        metrics, notes = _propose_metrics(ColumnBuilder(engine, events), preset)
    amounts = [name for name, keys in metrics.items() if "column" in keys]
    columns, primary = {}, choose_primary(amounts) or next(iter(amounts), None)
    for keys in metrics.values():
        if (column := keys.get("column")) in PRESETS[preset].in_cents:
            keys["column"] = f"{column}_amount"
            columns[keys["column"]] = f"{column} / 100"
    in_cents = [SpecLine("columns", columns, "The export has amounts in cents.")] if columns else []
    return SpecOutline(
        source=[SpecLine("path", paths.exposures), SpecLine("preset", preset), exposure_line],
        variants=variants,
        metrics=metrics,
        event_log=[SpecLine("path", paths.events), SpecLine("preset", preset), *in_cents],
        metric_notes=notes,
        primary=primary,
    )


def _has_variant_column(source: Scan) -> bool:
    return any(name.lower() in (VARIANT, "arm", "variation", "treatment") for name in source.columns)


def _find_exposures(builder: ColumnBuilder, preset: PresetName, overrides: SpecOverrides) -> tuple[SpecLine, list[str]]:
    """Return the spec line that selects an export's exposures, and the names of the variants.

    It uses the --variant column if there is one, or else the --experiment, or else the export's largest experiment.
    """
    if variant_column := overrides.get_text("variant"):
        builder.require({variant_column: "--variant"})
        line = SpecLine("variant", variant_column, "Each unit's first row with a variant counts as its exposure.")
        return line, _list_values(builder, variant_column)
    experiment_names = experiments(builder, preset)
    experiment = overrides.get_text("experiment") or next(iter(experiment_names), None)
    if not experiment:
        comment = (
            "No experiment was found in this export. Add `variant` with the column that holds the variants, or use "
            "this spec as it is to plan a test with `liftsift aa` and `liftsift power`."
        )
        return SpecLine("experiment", None, comment), []
    keep_exposures(builder, preset, experiment)
    others = join_names((quote(name) for name in experiment_names if name != experiment), most=MAX_NAMES_IN_COMMENT)
    comment = f"Other experiments in this export: {others}." if others else "The export has no other experiment."
    return SpecLine("experiment", experiment, comment), _list_values(builder, VARIANT)


def _list_values(builder: ColumnBuilder, column: str) -> list[str]:
    """Return the most common values of a column, as text, in alphabetical order."""
    return sorted(count_commonest(builder, values.text(builder.columns[column]), exp.true()))


def _propose_metrics(builder: ColumnBuilder, preset: PresetName) -> tuple[dict[str, MetricKeys], list[str]]:
    """Return metrics for an export's event types, and the comments to put above them.

    An event type with an amount, such as a purchase, gets metrics for conversion and value. The most common of the
    other types get a conversion metric.
    """
    add_columns(builder, preset, [EVENT])
    all_counts = count_commonest(builder, values.text(builder.columns[EVENT]), exp.true())
    event_counts = {
        event: count for event, count in all_counts.items() if not is_exposure_event(PRESETS[preset], event)
    }
    if not event_counts:
        return {"events": {"events": EVENT_LOG_NAME, "aggregate": "count"}}, []
    amount_columns = _find_amount_columns(builder, preset, event_counts)

    metrics: dict[str, MetricKeys] = {}
    events_with_amounts_first = sorted(event_counts, key=lambda event: event not in amount_columns)
    for event in events_with_amounts_first[:MAX_EVENTS_WITH_METRICS]:
        where = add_membership_condition(None, EVENT, event)
        metrics[f"any {event}"] = {"events": EVENT_LOG_NAME, "aggregate": "any", "where": where}
        if event in amount_columns:
            column = amount_columns[event]
            metrics[f"{event} value"] = {"events": EVENT_LOG_NAME, "aggregate": "sum", "column": column, "where": where}

    described_events = (f"{quote(event)} ({count:,})" for event, count in event_counts.items())
    notes = [
        f"Event types in this export, with their counts: {join_names(described_events, most=MAX_NAMES_IN_COMMENT)}."
    ]
    return metrics, notes


def _find_amount_columns(builder: ColumnBuilder, preset: PresetName, event_counts: dict[str, int]) -> dict[str, str]:
    """Map each event type to the first of the vendor's amount columns that is non-zero in most of its events."""
    event_type = values.text(builder.columns[EVENT])
    amount_columns: dict[str, str] = {}
    for path in PRESETS[preset].amounts:
        if column := builder.find(path):
            nonzero_counts = count_commonest(builder, event_type, sql("$x <> 0", x=values.number(path, column).value))
            for event, nonzero_count in nonzero_counts.items():
                if event in event_counts and nonzero_count > event_counts[event] / 2:
                    amount_columns.setdefault(event, path)
    return amount_columns
