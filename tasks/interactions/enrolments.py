"""Lists each experiment's units in a temporary file, and decides which experiment measures which pairs."""

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np

from liftsift.engine import DuckEngine, select
from liftsift.engine.arrow_columns import to_numpy
from liftsift.spec import Spec
from liftsift.stats.array_types import Ints
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.ingest import ingest
from liftsift.tasks.ingest.units.unit_blocks import UNKNOWN_DAY
from liftsift.timeline import EARLIEST, Timeline


@dataclass(frozen=True)
class Enrolment:
    """An experiment's units. The `file` has their keys in order, their arms, and their exposures' times and days."""

    number: int
    spec: Spec
    timeline: Timeline
    variants: list[str]
    first_exposure: int
    is_phased: bool
    file: Path

    def look_up(self, keys: Ints) -> tuple[Ints, Ints]:
        """Return the positions of those keys that are its units', and those units' arms, times and days."""
        array = np.asarray(np.load(self.file, mmap_mode="r"))
        place = np.minimum(np.searchsorted(array[0], keys), array.shape[1] - 1)
        found = np.flatnonzero(array[0].take(place) == keys)
        return found, array[1:].take(place.take(found), axis=1)


@dataclass(frozen=True)
class Partner:
    """An experiment that overlaps another in time, and those of the other's metrics to measure for this pair."""

    enrolment: Enrolment
    metrics: list[str]


def enrol(engine: DuckEngine, spec: Spec, timeline: Timeline, number: int, folder: Path) -> Enrolment:
    """Assign a spec's units as its readout does, without reading any events."""
    units_only = spec.with_only_metrics([]).model_copy(update={"activation": None, "identities": None})
    dataset = ingest(engine, units_only, timeline, copy=True, diagnose=False)
    cohort, columns = dataset.cohort, {"key": dataset.unit_table.id_key, "arm": "arm"}
    columns |= {"time_us": f"coalesce(time_us, {EARLIEST})", "day": f"coalesce(day, {UNKNOWN_DAY})"}
    file, start = folder / f"{number}.npy", 0
    array = np.lib.format.open_memmap(file, "w+", np.int64, (len(columns), sum(cohort.arm_sizes)))
    for batch in engine.batches(select(columns).from_(cohort.table).order_by("1")):
        array[:, start : start + len(batch)] = [to_numpy(column) for column in batch.columns]
        start += len(batch)
    is_phased = len(phases_of(cohort.entries)) > 1
    return Enrolment(number, spec, timeline, cohort.variants, cohort.first_exposure or EARLIEST, is_phased, file)


def assign_pairs(enrolments: list[Enrolment], wanted: set[str]) -> list[tuple[Enrolment, list[Partner]]]:
    """Return the pairs that each experiment measures: those that overlap in time and include a `wanted` experiment.

    A metric that is primary in both is measured by one of them. Only that one's clusters and ramp are allowed for.
    """
    partners: dict[int, list[Partner]] = {enrolment.number: [] for enrolment in enrolments}
    by_precedence = sorted(enrolments, key=lambda one: (not one.spec.units.cluster, not one.is_phased, one.spec.name))
    for first, second in combinations(by_precedence, 2):
        start, end = (
            max(first.first_exposure, second.first_exposure),
            min(first.timeline.cutoff, second.timeline.cutoff),
        )
        if start >= end or not wanted & {first.spec.name, second.spec.name}:
            continue
        if first.spec.primary:
            partners[first.number].append(Partner(second, first.spec.primary))
        if remaining := [name for name in second.spec.primary if name not in first.spec.primary]:
            partners[second.number].append(Partner(first, remaining))
    return [(enrolment, partners[enrolment.number]) for enrolment in enrolments if partners[enrolment.number]]
