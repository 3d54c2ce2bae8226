"""Stage 1: reads the spec's sources, assigns units to variants, and groups units and their events into blocks."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from liftsift.cache import Cache
from liftsift.engine import Blocks, Engine, open_engine
from liftsift.errors import TransientError
from liftsift.spec import UNITS, Source, Spec
from liftsift.tasks.ingest.columns import find_stored_names
from liftsift.tasks.ingest.columns.vendor_presets import link_by_unit_type
from liftsift.tasks.ingest.connectors.databases import share_columns
from liftsift.tasks.ingest.connectors.file_discovery import matching_paths
from liftsift.tasks.ingest.dataset import Dataset
from liftsift.tasks.ingest.events.join_to_units import CohortEvents, join_to_units
from liftsift.tasks.ingest.events.needed_time_range import find_needed_span
from liftsift.tasks.ingest.events.read_event_log import read_event_log
from liftsift.tasks.ingest.events.watermark import find_watermark
from liftsift.tasks.ingest.open_source import is_fetched
from liftsift.tasks.ingest.open_spec_sources import Frames, Opener
from liftsift.tasks.ingest.raw_source import explaining_read_errors
from liftsift.tasks.ingest.staging.diagnostic_columns import DeclareColumns
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns, find_required_columns
from liftsift.tasks.ingest.staging.stage_source import Stager, row_counter, stage
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.totals.read_totals import ingest_totals
from liftsift.tasks.ingest.units.cohort import Cohort, build_cohort
from liftsift.tasks.ingest.units.identity_resolution import guess_id_kind, note_split_units, read_aliases, resolve_ids
from liftsift.tasks.ingest.units.joined_attributes import Attributes
from liftsift.tasks.ingest.units.unit_blocks import group_units
from liftsift.tasks.ingest.values.leading_zero_ids import align_ids
from liftsift.timeline import Timeline, to_microseconds

__all__ = [
    "Cohort",
    "Dataset",
    "Frames",
    "Table",
    "announce_columns",
    "assign_units",
    "ingest",
    "inspect_sources",
    "read_dataset",
]

log = logging.getLogger(__name__)

QUICK_BYTES = 100_000_000


def read_dataset(
    engine: Engine,
    spec: Spec,
    timeline: Timeline,
    frames: Frames | None = None,
    *,
    declare_columns: DeclareColumns | None = None,
    copy: bool = False,
) -> Dataset:
    """Ingest a spec's table of totals, or else its units and events as `ingest` does."""
    if spec.totals:
        return ingest_totals(engine, spec, timeline, frames)
    return ingest(engine, spec, timeline, frames, declare_columns=declare_columns, copy=copy)


def ingest(
    engine: Engine,
    spec: Spec,
    timeline: Timeline,
    frames: Frames | None = None,
    *,
    declare_columns: DeclareColumns | None = None,
    copy: bool = False,
    diagnose: bool = True,
) -> Dataset:
    """Load every source that the spec uses, or raise InputError. `declare_columns` gives the columns that checks need.

    Each query reads a large event log from its files. Unless `copy` is set, the same goes for a large unit table
    that has no event logs or clusters.
    Without `diagnose`, nothing is gathered for the checks, and events that no metric counts may be left out.
    """
    log_names = [name for name in sources_in_use(spec) if name != UNITS]
    dataset = assign_units(engine, spec, timeline, frames, copy=copy or bool(log_names), diagnose=diagnose)
    spec, units, cohort = dataset.spec, dataset.unit_table, dataset.cohort
    opener = Opener(engine, spec, {} if frames is None else frames)
    aliases = read_aliases(opener, timeline, units, cohort)

    needs = {name: _find_needs(spec, name, timeline, diagnose=diagnose) for name in log_names}
    spans = {name: find_needed_span(spec, timeline, cohort.first_exposure, name) for name in log_names}
    readers = {name: read_event_log(opener, name, needs[name], spans[name], declare_columns) for name in log_names}
    blocks = group_units(engine, spec, units, cohort, sum(reader.table.input.rows for reader in readers.values()))

    def join(blocks: Blocks, name: str, reader: Stager) -> tuple[Blocks, Table, CohortEvents]:
        with reader.explaining_errors():
            may_hold_aliases = aliases and guess_id_kind(spec, spec.events[name]) != "id"
            table = reader.table if may_hold_aliases else align_ids(engine, reader.table, units)
            table = resolve_ids(engine, spec, table, units, cohort, aliases)
            table = table if diagnose else _without_unused_events(engine, spec, name, table)
            counter = row_counter(table, needs[name])
            blocks, table, events = join_to_units(blocks, cohort, units, table, counter, spans[name])
            return blocks, reader.finish(table), events

    tables, cohort_events = {UNITS: units}, {}
    for name, reader in readers.items():
        blocks, tables[name], events = join(blocks, name, reader)
        if tables[name].provenance.time_range and not events.events:
            # A log with nothing for the experiment is read whole, so that the checks can say why.
            whole = read_event_log(opener, name, needs[name], None, declare_columns)
            blocks, tables[name], events = join(blocks, name, whole)
        cohort_events[name] = events
    for name, events in cohort_events.items():
        if spec.windows_on(name):
            cohort_events[name] = replace(events, watermark=find_watermark(blocks, timeline, cohort, tables[name]))
    return replace(dataset, tables=tables, blocks=blocks, cohort_events=cohort_events, aliases=aliases)


def assign_units(
    engine: Engine, spec: Spec, timeline: Timeline, frames: Frames | None = None, *, copy: bool, diagnose: bool
) -> Dataset:
    """Read the unit table and build the cohort. This is the first half of `ingest`, with no events or blocks."""
    opener = Opener(engine, spec, {} if frames is None else frames)
    needs, attributes = _find_needs(spec, UNITS, timeline, diagnose=diagnose), Attributes(opener, timeline)
    scan = opener.open_with_columns(UNITS, needs, join_attributes=attributes if spec.attributes else None)
    log.info("Reading %s", scan.label)
    with explaining_read_errors(scan.label, scan.files):
        spec = link_by_unit_type(engine, spec, scan)
    units = stage(engine, scan, needs, spec.timezone, may_be_lazy=engine.is_local and not (copy or spec.units.cluster))
    note_split_units(engine, spec.units, units)
    cohort = build_cohort(engine, spec, timeline, units)
    return Dataset(spec, timeline, {UNITS: units}, cohort, attributes=attributes.joined)


def inspect_sources(spec: Spec) -> None:
    """Raise InputError for a missing file or column, where that can be seen quickly. `ingest` checks again."""
    sources = sources_in_use(spec)
    if spec.engine != "duckdb" or any(is_fetched(source, spec.folder) for source in sources.values()):
        return
    paths = {name: matching_paths(source.path, spec.folder) if source.path else [] for name, source in sources.items()}
    with suppress(TransientError, OSError), open_engine(spec.timezone) as engine:
        for name, own in paths.items():
            # Which of a log's many files are to be read is not known yet.
            is_quick = (name == UNITS or len(own) < 2) and sum(path.stat().st_size for path in own) <= QUICK_BYTES
            if is_quick and not (name == UNITS and spec.attributes):
                Opener(engine, spec, {}).open_with_columns(name, find_required_columns(spec, name))


def announce_columns(cache: Cache, specs: Iterable[Spec]) -> None:
    """Record which columns of database tables these specs need, so that the first run fetches them for all."""
    for spec in specs:
        for name, source in sources_in_use(spec).items():
            if source.database:
                needs = find_required_columns(spec, name)
                share_columns(
                    cache,
                    source,
                    None if needs.all_columns else find_stored_names(source, [*needs.columns, *needs.optional]),
                )


def sources_in_use(spec: Spec) -> dict[str, Source]:
    expected = (name for expectation in spec.expectations for name in expectation.sources)
    names = {spec.main_source, *(metric.events for metric in spec.metrics.values()), *expected}
    return {name: source for name, source in spec.sources.items() if name in names or spec.steps_on(name)}


def _find_needs(spec: Spec, name: str, timeline: Timeline, *, diagnose: bool) -> RequiredColumns:
    return replace(find_required_columns(spec, name), as_of=to_microseconds(timeline.as_of), is_diagnosed=diagnose)


def _without_unused_events(engine: Engine, spec: Spec, name: str, table: Table) -> Table:
    """Return a log with only the events that pass some filter. A conversion window needs all, for the watermark."""
    if spec.windows_on(name):
        return table
    metrics = spec.metrics_on(name).values()
    passes = table.passes(*(metric.where for metric in metrics), *(step.where for step in spec.steps_on(name).values()))
    return replace(table, name=engine.view(f"SELECT * FROM {table.name} WHERE {passes}"))
