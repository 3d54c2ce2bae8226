"""Stage 1: reads the spec's sources, assigns units to variants, and groups units and their events into blocks."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from liftsift.cache import Cache
from liftsift.engine import Blocks, Engine, open_engine
from liftsift.errors import TransientError
from liftsift.spec import UNITS, Source, Spec
from liftsift.tasks.ingest.columns import find_stored_names
from liftsift.tasks.ingest.columns.vendor_presets import link_by_unit_type
from liftsift.tasks.ingest.connectors.databases import share_columns
from liftsift.tasks.ingest.connectors.file_discovery import matching_paths, require_unchanged
from liftsift.tasks.ingest.events.join_to_units import CohortEvents, join_to_units
from liftsift.tasks.ingest.events.needed_time_range import span_of
from liftsift.tasks.ingest.events.read_event_log import read_event_log
from liftsift.tasks.ingest.events.watermark import find_watermark
from liftsift.tasks.ingest.open_source import is_fetched
from liftsift.tasks.ingest.open_spec_sources import IDENTITIES, Frames, Opener
from liftsift.tasks.ingest.raw_source import explaining_read_errors
from liftsift.tasks.ingest.staging.diagnostic_columns import DeclareColumns
from liftsift.tasks.ingest.staging.required_columns import find_required_columns
from liftsift.tasks.ingest.staging.stage_source import Stager, row_counter, stage
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.units.cohort import Cohort, build_cohort
from liftsift.tasks.ingest.units.identity_resolution import (
    Aliases,
    guess_id_kind,
    note_split_units,
    read_aliases,
    resolve_ids,
)
from liftsift.tasks.ingest.units.joined_attributes import Attributes, JoinedColumn
from liftsift.tasks.ingest.units.unit_blocks import group_units
from liftsift.tasks.ingest.values.leading_zero_ids import align_ids
from liftsift.timeline import EARLIEST, Timeline, to_microseconds

__all__ = ["Cohort", "Dataset", "Frames", "Table", "announce_columns", "ingest", "inspect_sources"]

log = logging.getLogger(__name__)

QUICK_BYTES = 100_000_000


@dataclass(frozen=True)
class Dataset:
    """An experiment's ingested data: its cohort, and references to its tables in the engine. It holds no rows itself.

    `tables` has the unit table and the event logs, by name.
    """

    spec: Spec
    timeline: Timeline
    tables: dict[str, Table]
    cohort: Cohort
    blocks: Blocks | None = field(default=None, kw_only=True)
    """The units with their events. A table of totals has none."""
    cohort_events: dict[str, CohortEvents] = field(default_factory=dict, kw_only=True)
    """A summary of the cohort's events in each event log."""
    attributes: dict[str, JoinedColumn] = field(default_factory=dict, kw_only=True)
    aliases: Aliases | None = field(default=None, kw_only=True)

    @property
    def inputs(self) -> dict[str, Table]:
        """Every source that was read."""
        attributes = {name: joined.table for name, joined in self.attributes.items()}
        return self.tables | attributes | ({IDENTITIES: self.aliases.table} if self.aliases else {})

    @property
    def units(self) -> Table:
        return self.tables[UNITS]

    @property
    def shares(self) -> dict[str, float]:
        """Each variant's planned proportion of the units, control first: as declared, or as observed, or half each."""
        spec, cohort = self.spec, self.cohort
        observed = dict(zip(cohort.variants, cohort.clusters or cohort.units, strict=True))
        weights = (None if spec.phases else spec.allocation) or (
            observed if spec.units.variant else {spec.control or "control": 1, "treatment": 1}
        )
        live = sorted((name for name in weights if weights[name]), key=lambda name: name != spec.control)
        return {name: weights[name] / sum(weights.values()) for name in live}

    @property
    def progress(self) -> float | None:
        """At an interim look, the proportion of the planned units that are in."""
        return max(sum(self.cohort.units), 1) / self.spec.planned_units if self.timeline.look == "interim" else None

    @property
    def logs(self) -> dict[str, Table]:
        return {name: table for name, table in self.tables.items() if name != UNITS}

    @property
    def event_days(self) -> list[int]:
        """The days of the cohort's first and last event in each log that has any, apart from outliers."""
        return [
            self.timeline.day(min(max(end, table.extent.first), table.extent.last))
            for name, table in self.logs.items()
            for end in (self.cohort_events[name].first, self.cohort_events[name].last)
            if table.extent and end is not None
        ]

    def reach(self, log: Table) -> int:
        """Return the time up to which a log has whole days of events."""
        timeline = self.timeline
        return min(timeline.cutoff, timeline.midnight(timeline.day(log.extent.last) + 1)) if log.extent else EARLIEST

    def require_unchanged(self, engine: Engine) -> None:
        """Raise TransientError if a source that may have been read again has changed. Call it after the last query."""
        tables = [table for table in self.inputs.values() if table.lazy or not engine.is_local]
        require_unchanged([file for table in tables for file in table.origin.scan.files])
        engine.require_unchanged()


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

    A large event log is left in its files. Unless `copy` is set, so is a large unit table that needs no join or sort.
    Without `diagnose`, nothing is gathered for the checks, and events that no metric counts may be left out.
    """
    opener, log_names = (
        Opener(engine, spec, {} if frames is None else frames),
        [name for name in sources_in_use(spec) if name != UNITS],
    )
    as_of = to_microseconds(timeline.as_of)
    needs = {UNITS: replace(find_required_columns(spec, UNITS), as_of=as_of, is_diagnosed=diagnose)}
    attributes = Attributes(opener, timeline)
    scan = opener.open_with_columns(UNITS, needs[UNITS], join_attributes=attributes if spec.attributes else None)
    log.info("Reading %s", scan.label)
    with explaining_read_errors(scan.label, scan.files):
        spec = link_by_unit_type(engine, spec, scan)
    opener = replace(opener, spec=spec)
    needs |= {
        name: replace(find_required_columns(spec, name), as_of=as_of, is_diagnosed=diagnose) for name in log_names
    }
    may_be_lazy = engine.is_local and not (copy or log_names or spec.units.cluster)
    units = stage(engine, scan, needs[UNITS], spec.timezone, may_be_lazy=may_be_lazy)
    note_split_units(engine, spec.units, units)
    cohort = build_cohort(engine, spec, timeline, units)
    aliases = read_aliases(opener, timeline, units, cohort)

    spans = {name: span_of(spec, timeline, cohort.first, name) for name in log_names}
    readers = {name: read_event_log(opener, name, needs[name], spans[name], declare_columns) for name in log_names}
    blocks = group_units(engine, spec, units, cohort, sum(reader.table.input.rows for reader in readers.values()))

    def join(blocks: Blocks, name: str, reader: Stager) -> tuple[Blocks, Table, CohortEvents]:
        with reader.explaining_errors():
            may_hold_aliases = aliases and guess_id_kind(spec, spec.events[name]) != "id"
            table = reader.table if may_hold_aliases else align_ids(engine, reader.table, units)
            table = resolve_ids(engine, spec, table, cohort, aliases)
            table = table if diagnose else _without_unused_events(engine, spec, name, table)
            counter = row_counter(table, needs[name])
            blocks, table, events = join_to_units(blocks, cohort, units, table, counter, spans[name])
            return blocks, reader.finish(table), events

    tables, cohort_events = {UNITS: units}, {}
    for name, reader in readers.items():
        blocks, tables[name], events = join(blocks, name, reader)
        if tables[name].origin.time_range and not events.events:
            # A log with nothing for the experiment is read whole, so that the checks can say why.
            whole = read_event_log(opener, name, needs[name], None, declare_columns)
            blocks, tables[name], events = join(blocks, name, whole)
        cohort_events[name] = events
    for name, events in cohort_events.items():
        if spec.windows_on(name):
            cohort_events[name] = replace(events, watermark=find_watermark(blocks, timeline, cohort, tables[name]))
    return Dataset(
        spec,
        timeline,
        tables,
        cohort,
        blocks=blocks,
        cohort_events=cohort_events,
        attributes=attributes.joined,
        aliases=aliases,
    )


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


def _without_unused_events(engine: Engine, spec: Spec, name: str, table: Table) -> Table:
    """Return a log with only the events that pass some filter. A conversion window needs all, for the watermark."""
    if spec.windows_on(name):
        return table
    metrics = spec.metrics_on(name).values()
    passes = table.passes(*(metric.where for metric in metrics), *(step.where for step in spec.steps_on(name).values()))
    return replace(table, name=engine.view(f"SELECT * FROM {table.name} WHERE {passes}"))
