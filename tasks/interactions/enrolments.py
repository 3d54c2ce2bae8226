"""Lists each experiment's units in a temporary file, and decides which experiment measures which pairs."""

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pyarrow as pa

from liftsift.engine import DuckEngine, select
from liftsift.engine.partitions import hash_keys
from liftsift.spec import Spec
from liftsift.stats.array_types import Ints
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases, phases_of
from liftsift.tasks.ingest import Table, assign_units
from liftsift.tasks.ingest.units.unit_blocks import list_block_columns, to_block
from liftsift.tasks.ingest.values.leading_zero_ids import find_common_width
from liftsift.tasks.validate.assignment.sample_ratio import SRM_ALPHA, check_sample_ratio
from liftsift.timeline import EARLIEST, Timeline

# The keys of a metric that decide a unit's value, apart from its sources.
DEFINING_KEYS = {"column", "aggregate", "where", "window", "delay", "cap", "floor", "at_least", "quantile"}
# The keys of a unit table that say nothing of its other columns' values.
ASSIGNMENT_KEYS = {"variant", "cluster", "strata"}
FILE_COLUMNS = 4


@dataclass(frozen=True)
class Enrolment:
    """An experiment's units. The `file` has their keys' hashes, cells in the `phases`, and exposure times and days.

    It is in order of hash, so that a block of another experiment's units needs only one part of it.
    """

    number: int
    spec: Spec
    timeline: Timeline
    variants: list[str]
    first_exposure: int
    phases: Phases
    has_srm: bool
    date_only: bool
    """Whether its exposures have dates but no times."""
    key_sql: str
    """The SQL that gives a unit's key in the cohort's table."""
    file: Path

    def look_up(self, hashes: np.ndarray) -> tuple[Ints, list[Ints]]:
        """Return the positions of its units among some sorted hashes, and those units' cells, times and days."""
        array = np.asarray(np.memmap(self.file, np.int64, "r")).reshape(FILE_COLUMNS, -1)
        own = array[0].view(np.uint64)
        first, last = np.minimum(np.searchsorted(own, hashes[[0, -1]]), len(own) - 1)
        place = np.searchsorted(own[first:last], hashes) + first
        found = np.flatnonzero(own.take(place) == hashes)
        place = place.take(found)
        return found, [column.take(place) for column in array[1:]]

    def metric_definition(self, name: str) -> object:
        """Return the settings that determine a metric's values, for comparison with another experiment's."""
        spec, metric = self.spec, self.spec.metrics[name]
        steps = [*metric.steps, *filter(None, [spec.activation])]
        return [
            metric.model_dump(include=DEFINING_KEYS),
            metric.drops_missing,
            (spec.events[metric.events] if metric.events else spec.units).model_dump(exclude=ASSIGNMENT_KEYS),
            spec.timezone,
            [(spec.events[step.events].model_dump(), step.where) for step in steps],
            [self.metric_definition(part) for part in metric.ratio or ()],
            [self.timeline.bounds(period) for period in spec.exclude or ()],
        ]


@dataclass(frozen=True)
class Partner:
    """An experiment that overlaps another in time, and those of the other's metrics to measure for this pair."""

    enrolment: Enrolment
    metrics: list[str]


def _unit_key_sql(engine: DuckEngine, table: Table) -> str:
    """Return SQL for the integer that stands for a unit's id in every experiment, even one that pads ids with zeros."""
    is_padded = table.id_column == "id" and find_common_width(engine, table)
    return f"coalesce(TRY_CAST(id AS BIGINT), {table.id_key})" if is_padded else table.id_key


def enrol(engine: DuckEngine, spec: Spec, timeline: Timeline, number: int, folder: Path) -> Enrolment:
    """Assign a spec's units as its readout does, without reading any events."""
    units_only = spec.with_only_metrics([]).model_copy(update={"activation": None, "identities": None})
    dataset = assign_units(engine, units_only, timeline, copy=True, diagnose=False)
    cohort, table, phases = dataset.cohort, dataset.unit_table, phases_of(dataset.cohort.entries)
    key_sql = _unit_key_sql(engine, table)
    query = select({"key": key_sql} | list_block_columns(table, cohort)).from_(cohort.table)
    file, start = folder / str(number), 0
    array = np.memmap(file, np.int64, "w+", shape=(FILE_COLUMNS, sum(cohort.arm_sizes)))
    for batch in engine.batches(query):
        units = to_block(pa.table(batch))
        rows = [
            hash_keys(units["key"]).view(np.int64),
            phases.cell.compute(units),
            units["exposed_at"],
            units["exposed_day"],
        ]
        array[:, start : start + len(batch)] = rows
        start += len(batch)
    order = np.argsort(array[0].view(np.uint64))
    for column in array:
        column[:] = column.take(order)
    srm = check_sample_ratio(engine, dataset)
    has_srm = srm is not None and any(one.severity == "critical" and (one.value or 0) < SRM_ALPHA for one in srm.limits)
    first_exposure = cohort.first_exposure or EARLIEST
    # Each enrolment is sent to the process of every other, so it keeps only the metrics that are tested.
    spec = spec.with_only_metrics(spec.primary)
    return Enrolment(
        number, spec, timeline, cohort.variants, first_exposure, phases, has_srm, table.date_only, key_sql, file
    )


def assign_pairs(enrolments: list[Enrolment], wanted: set[str]) -> list[tuple[Enrolment, list[Partner]]]:
    """Return the pairs that each experiment measures: those that overlap in time and include a `wanted` experiment.

    A metric that is primary in both, with one definition, is measured only once: by one with clusters, if any.
    The result is in that order of precedence.
    """
    partners: dict[int, list[Partner]] = {enrolment.number: [] for enrolment in enrolments}
    definitions = {one.number: {name: one.metric_definition(name) for name in one.spec.primary} for one in enrolments}
    by_precedence = sorted(enrolments, key=lambda one: (not one.spec.units.cluster, len(one.phases) < 2, one.spec.name))
    for first, second in combinations(by_precedence, 2):
        start, end = (
            max(first.first_exposure, second.first_exposure),
            min(first.timeline.cutoff, second.timeline.cutoff),
        )
        if start >= end or not wanted & {first.spec.name, second.spec.name}:
            continue
        if measured := definitions[first.number]:
            partners[first.number].append(Partner(second, list(measured)))
        if remaining := [name for name, own in definitions[second.number].items() if measured.get(name) != own]:
            partners[second.number].append(Partner(first, remaining))
    return [(enrolment, partners[enrolment.number]) for enrolment in by_precedence if partners[enrolment.number]]
