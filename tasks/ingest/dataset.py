"""An experiment's ingested data, which every later stage takes."""

from dataclasses import dataclass, field

from liftsift.engine import Blocks, Engine
from liftsift.spec import UNITS, Spec
from liftsift.stats.diagnostics.event_log_lag import MIN_EXPECTED_ROWS
from liftsift.tasks.ingest.connectors.file_discovery import require_unchanged
from liftsift.tasks.ingest.events.join_to_units import CohortEvents
from liftsift.tasks.ingest.open_spec_sources import IDENTITIES
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.units.cohort import Cohort
from liftsift.tasks.ingest.units.identity_resolution import Aliases
from liftsift.tasks.ingest.units.joined_attributes import AttributeTable
from liftsift.timeline import EARLIEST, Timeline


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
    attributes: dict[str, AttributeTable] = field(default_factory=dict, kw_only=True)
    aliases: Aliases | None = field(default=None, kw_only=True)

    @property
    def inputs(self) -> dict[str, Table]:
        """Every source that was read."""
        attributes = {name: joined.table for name, joined in self.attributes.items()}
        return self.tables | attributes | ({IDENTITIES: self.aliases.table} if self.aliases else {})

    @property
    def unit_table(self) -> Table:
        return self.tables[UNITS]

    @property
    def allocation(self) -> dict[str, float]:
        """Each variant's planned proportion of the units, control first: as declared, or as observed, or half each."""
        spec, cohort = self.spec, self.cohort
        observed = dict(zip(cohort.variants, cohort.clusters or cohort.arm_sizes, strict=True))
        weights = (None if spec.phases else spec.allocation) or (
            observed if spec.units.variant else {spec.control or "control": 1, "treatment": 1}
        )
        live = sorted((name for name in weights if weights[name]), key=lambda name: name != spec.control)
        return {name: weights[name] / sum(weights.values()) for name in live}

    @property
    def progress(self) -> float | None:
        """At an interim look, the proportion of the planned units that are in."""
        return max(sum(self.cohort.arm_sizes), 1) / self.spec.planned_units if self.timeline.look == "interim" else None

    @property
    def logs(self) -> dict[str, Table]:
        return {name: table for name, table in self.tables.items() if name != UNITS}

    @property
    def event_days(self) -> list[int]:
        """The days of the cohort's first and last event in each log that has any, apart from outliers."""
        return [
            self.timeline.day(min(max(end, table.coverage.first), table.coverage.last))
            for name, table in self.logs.items()
            for end in (self.cohort_events[name].first, self.cohort_events[name].last)
            if table.coverage and end is not None
        ]

    def end_of_last_day(self, log: Table) -> int:
        """Return the midnight after a log's last event that is no outlier, or the cutoff if that is earlier.

        If the rest of that day would usually have had many events, the log broke off, and ends with that event.
        """
        if not (coverage := log.coverage):
            return EARLIEST
        end = min(self.timeline.cutoff, self.timeline.midnight(self.timeline.day(coverage.last) + 1))
        broke_off = not log.date_only and coverage.expected_rows_until(end) >= MIN_EXPECTED_ROWS
        return coverage.last if broke_off else end

    def require_unchanged(self, engine: Engine) -> None:
        """Raise TransientError if a source that may have been read again has changed. Call it after the last query."""
        tables = [table for table in self.inputs.values() if table.is_view or not engine.is_local]
        require_unchanged([file for table in tables for file in table.provenance.scan.files])
        engine.require_unchanged()
