"""The outline of a spec for a vendor's export, with its experiments and its events."""

import logging
from pathlib import Path

from sqlglot import exp

from liftsift.draft.cli_overrides import Settings
from liftsift.draft.spec_outline import LOG, Keys, Line, Outline
from liftsift.engine import Engine, sql
from liftsift.formatting import listing, quoted
from liftsift.spec.parsing.where_clause import narrowed
from liftsift.spec.sources.vendor_presets import EVENT, PRESETS, VARIANT, PresetName
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.columns.column_builder import Shaper
from liftsift.tasks.ingest.columns.vendor_presets import add_columns, commonest, experiments, keep_exposures, recognised
from liftsift.tasks.ingest.open_source import open_source
from liftsift.tasks.ingest.raw_source import Scan, explaining_read_errors

log = logging.getLogger(__name__)

MOST_METRICS, MOST_NAMED = 8, 40
FILES = "/**/*.parquet"


def folders_of(data: str) -> tuple[str, str]:
    """Where the exposures are, and where the events. Most exports have them together."""
    for exposures, events in filter(None, (preset.folders for preset in PRESETS.values())):
        root = data.partition(exposures)[0] if exposures in data else f"{data.rstrip('/')}/"
        if all(Path(root, each).expanduser().is_dir() for each in (exposures, events)):
            own = data if exposures in data else root + exposures
            return f"{own.rstrip('/')}{FILES}" if Path(own).expanduser().is_dir() else own, root + events + FILES
    return data, data


def export_outline(engine: Engine, scan: Scan, paths: tuple[str, str], settings: Settings) -> Outline | None:
    """None for a source that is no export. One with its own column of variants may only share some names with one."""
    shaper, given = Shaper(engine, scan), settings.source_at(paths[1])
    with explaining_read_errors(scan.label, scan.files):
        if not (preset := given.preset or recognised(shaper)):
            return None
        log.info("This is an export from %s", preset)
        add_columns(shaper, preset, [EVENT])
        exposures, variants = _exposures(shaper, preset, settings)
        if not (variants or given.preset) and _has_a_variant(scan):
            return None
    events = scan if paths[0] == paths[1] else open_source(engine, "events", LOG, given, Path())
    with explaining_read_errors(events.label, events.files):
        metrics, remarks = _events(Shaper(engine, events), preset)
    source = [Line("path", paths[0]), Line("preset", preset), exposures]
    return Outline(source, variants, metrics, [Line("path", paths[1]), Line("preset", preset)], remarks)


def _has_a_variant(scan: Scan) -> bool:
    return any(name.lower() in (VARIANT, "arm", "variation", "treatment") for name in scan.columns)


def _exposures(shaper: Shaper, preset: PresetName, settings: Settings) -> tuple[Line, list[str]]:
    if variant := settings.text("variant"):
        shaper.require({variant: "--variant"})
        line = Line("variant", variant, "A unit's first row that has one is taken as its exposure.")
        return line, sorted(commonest(shaper, values.text(shaper.columns[variant]), exp.true()))
    known = experiments(shaper, preset)
    if not (chosen := settings.text("experiment") or next(iter(known), None)):
        comment = (
            "No experiment was found. Name the `variant`, or use this spec with `liftsift aa` and `liftsift power`."
        )
        return Line("experiment", None, comment), []
    keep_exposures(shaper, preset, chosen)
    others = listing((quoted(each) for each in known if each != chosen), most=MOST_NAMED)
    line = Line("experiment", chosen, f"The export also has {others}." if others else "The export has no other.")
    return line, sorted(commonest(shaper, values.text(shaper.columns[VARIANT]), exp.true()))


def _events(shaper: Shaper, preset: PresetName) -> tuple[dict[str, Keys], list[str]]:
    """Events that are worth an amount decide. The commonest of the others are shown beside them."""
    add_columns(shaper, preset, [EVENT])
    event, exposing = values.text(shaper.columns[EVENT]), [e for way in PRESETS[preset].exposures for e in way.events]
    counts = {name: count for name, count in commonest(shaper, event, exp.true()).items() if name not in exposing}
    amounts: dict[str, str] = {}
    for path in PRESETS[preset].amounts:
        if column := shaper.find(path):
            worth = commonest(shaper, event, sql("$x <> 0", x=values.number(path, column).value))
            amounts = {
                name: path for name, count in worth.items() if name in counts and count > counts[name] / 2
            } | amounts
    metrics: dict[str, Keys] = {}
    for name in sorted(counts, key=lambda name: name not in amounts)[:MOST_METRICS]:
        own: Keys = {"where": narrowed(None, EVENT, name)} | ({"role": "secondary"} if name not in amounts else {})
        metrics[f"any {name}"] = {"events": LOG, "aggregate": "any", **own}
        if name in amounts:
            metrics[f"{name} value"] = {"events": LOG, "aggregate": "sum", "column": amounts[name], **own}
    listed = listing((f"{quoted(name)} ({count:,})" for name, count in counts.items()), most=MOST_NAMED)
    remarks = [f"The events are {listed}."] * bool(counts)
    remarks += ["None has an amount, so all are secondary. Make the one that decides primary."] * bool(
        counts and not amounts
    )
    return metrics or {"events": {"events": LOG, "aggregate": "count"}}, remarks
