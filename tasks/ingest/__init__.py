"""Stage 1: loads the spec's sources into the engine, and decides which units are in the experiment."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace

from liftsift.engine import Engine, open_engine
from liftsift.errors import TransientError
from liftsift.spec import UNITS, Source, Spec
from liftsift.tasks.ingest.connectors.file_discovery import matching_paths, require_unchanged
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.events.needed_time_range import Span, span_of
from liftsift.tasks.ingest.events.scan_event_log import block_size, place
from liftsift.tasks.ingest.events.watermark import find_watermark
from liftsift.tasks.ingest.open_source import is_fetched
from liftsift.tasks.ingest.open_spec_sources import IDENTITIES, Frames, Opener
from liftsift.tasks.ingest.staging.required_columns import find_required_columns
from liftsift.tasks.ingest.staging.stage_source import Stager, stage
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.units.cohort import Cohort, build_cohort
from liftsift.tasks.ingest.units.identity_resolution import Aliases, note_split_units, read_aliases, relinked
from liftsift.tasks.ingest.units.joined_attributes import Attributes, JoinedColumn
from liftsift.tasks.ingest.values.leading_zero_ids import align_ids
from liftsift.timeline import EARLIEST, Timeline

__all__ = ["Cohort", "Dataset", "Frames", "Table", "ingest", "inspect_sources"]

log = logging.getLogger(__name__)

QUICK_BYTES = 100_000_000


@dataclass(frozen=True)
class Dataset:
    """An experiment's ingested data: its cohort, and references to its tables in the engine. It holds no rows itself.

    `tables` has the unit table and the event logs, by name. Each event log is partitioned into blocks of `block_size`
    units.
    """

    spec: Spec
    timeline: Timeline
    tables: dict[str, Table]
    cohort: Cohort
    block_size: int
    attributes: dict[str, JoinedColumn] = field(default_factory=dict, kw_only=True)
    aliases: Aliases | None = field(default=None, kw_only=True)

    @property
    def inputs(self) -> dict[str, Table]:
        """Every source that was read."""
        lenders = {name: each.table for name, each in self.attributes.items()}
        return self.tables | lenders | ({IDENTITIES: self.aliases.table} if self.aliases else {})

    @property
    def units(self) -> Table:
        return self.tables[UNITS]

    @property
    def shares(self) -> dict[str, float]:
        """Each variant's planned share of the units, control first: as declared, or as observed, or half each."""
        spec, cohort = self.spec, self.cohort
        observed = dict(zip(cohort.variants, cohort.clusters or cohort.units, strict=True))
        weights = (None if spec.phases else spec.allocation) or (
            observed if spec.units.variant else {spec.control or "control": 1, "treatment": 1}
        )
        live = sorted((name for name in weights if weights[name]), key=lambda name: name != spec.control)
        return {name: weights[name] / sum(weights.values()) for name in live}

    @property
    def progress(self) -> float | None:
        """At an interim look, the share of the planned units that are in."""
        return max(sum(self.cohort.units), 1) / self.spec.planned_units if self.timeline.look == "interim" else None

    @property
    def logs(self) -> dict[str, Table]:
        return {name: table for name, table in self.tables.items() if name != UNITS}

    @property
    def event_days(self) -> list[int]:
        """The days of the cohort's first and last event in each log that has any, apart from strays."""
        return [
            self.timeline.day(min(max(end, table.extent.first), table.extent.last))
            for table in self.logs.values()
            for end in (table.cohort_events.first, table.cohort_events.last)
            if table.extent and end is not None
        ]

    def reach(self, log: Table) -> int:
        """The time up to which a log has whole days of events."""
        timeline = self.timeline
        return min(timeline.cutoff, timeline.midnight(timeline.day(log.extent.last) + 1)) if log.extent else EARLIEST

    def require_unchanged(self) -> None:
        """Call this after the last query, since a lazy table's files must hold still until then."""
        require_unchanged([file for table in self.tables.values() if table.lazy for file in table.files])


def ingest(
    engine: Engine, spec: Spec, timeline: Timeline, frames: Frames | None = None, *, copy: bool = False
) -> Dataset:
    """Load every source that the spec uses, or raise InputError.

    A large log is left in its files. Unless `copy` is set, so is a large unit table that needs no join or sort.
    """
    lone_table = engine.is_local and not copy and len(_in_use(spec)) == 1 and not spec.units.cluster
    opener, names = Opener(engine, spec, {} if frames is None else frames), list(_in_use(spec))
    attributes = Attributes(opener, timeline)
    scan = opener.shaped(UNITS, find_required_columns(spec, UNITS), lend=attributes if spec.attributes else None)
    log.info("Reading %s", scan.label)
    units = stage(engine, scan, find_required_columns(spec, UNITS), spec.timezone, may_be_lazy=lone_table)
    note_split_units(engine, spec.units, units)
    cohort = build_cohort(engine, spec, timeline, units)
    aliases = read_aliases(opener, timeline, units)
    spans = {name: span_of(spec, timeline, cohort.first, name) for name in names if name != UNITS}
    logs = {name: _staged_log(opener, name, span) for name, span in spans.items()}
    size = block_size(spec, sum(cohort.units), sum(each.table.input.rows for each in logs.values()))

    def placed(name: str, stager: Stager) -> Table:
        def count(table: Table) -> Table:
            linked = relinked(engine, spec, table if aliases else align_ids(engine, table, units), aliases)
            return place(engine, linked, stager.needs, units, spans[name], size)

        table = stager.checked(count)
        # A log with nothing for the experiment is read whole, so that the checks can say why.
        if stager.span and not table.cohort_events.events:
            return placed(name, _staged_log(opener, name, None))
        if not any(metric.window for metric in spec.metrics_on(name).values()):
            return table
        return replace(
            table,
            cohort_events=replace(table.cohort_events, watermark=find_watermark(engine, timeline, cohort, table, size)),
        )

    tables = {UNITS: units} | {name: placed(name, each) for name, each in logs.items()}
    return Dataset(spec, timeline, tables, cohort, size, attributes=attributes.lent, aliases=aliases)


def _staged_log(opener: Opener, name: str, span: Span | None, *, by_name: bool = True) -> Stager:
    needs = find_required_columns(opener.spec, name)
    source, span = needs.source, span if needs.source.time else None
    as_stored = None if source.time_format or source.time in (source.columns or {}) else source.time
    scan = opener.shaped(
        name, needs, PartitionFilter(span, as_stored, by_name) if span and not needs.all_rows else None
    )
    log.info("Reading %s", scan.label)
    stager = Stager(opener.engine, scan, needs, opener.spec.timezone, may_be_lazy=True, span=span)
    return _staged_log(opener, name, span, by_name=False) if stager.strays() else stager


def inspect_sources(spec: Spec) -> None:
    """Raise InputError for a missing file or column, where that can be seen quickly. `ingest` checks again."""
    sources = _in_use(spec)
    if spec.engine != "duckdb" or any(is_fetched(source, spec.folder) for source in sources.values()):
        return
    paths = {name: matching_paths(source.path, spec.folder) if source.path else [] for name, source in sources.items()}
    with suppress(TransientError, OSError), open_engine(spec.timezone) as engine:
        for name, own in paths.items():
            # Which of a log's many files are to be read is not known yet.
            is_quick = (name == UNITS or len(own) < 2) and sum(path.stat().st_size for path in own) <= QUICK_BYTES
            if is_quick and not (name == UNITS and spec.attributes):
                Opener(engine, spec, {}).shaped(name, find_required_columns(spec, name))


def _in_use(spec: Spec) -> dict[str, Source]:
    expected = (name for each in spec.expectations for name in each.sources)
    names = {spec.main_source, *(metric.events for metric in spec.metrics.values()), *expected}
    return {name: source for name, source in spec.sources.items() if name in names or spec.steps_on(name)}
