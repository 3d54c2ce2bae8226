"""Measures an experiment's metrics in the cells that it forms with each overlapping experiment, in one pass."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from liftsift.engine import Block, DuckEngine
from liftsift.engine.arrow_columns import to_numpy
from liftsift.engine.partitions import hash_keys
from liftsift.results.interactions import Interaction
from liftsift.stats.array_types import Ints
from liftsift.stats.diagnostics.allocation_change import conditional_independence_p
from liftsift.stats.estimation.treatment_effects import NotEstimableError, estimate_arm_mean
from liftsift.stats.heterogeneity.interactions import estimate_interaction, independence_p_value
from liftsift.stats.heterogeneity.subgroups import SubgroupColumns
from liftsift.tasks.aggregate import ArmMoments, Layout, UnitBlocks, aggregate_events
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases
from liftsift.tasks.aggregate.events.block_events import ACTIVATION, EXPOSURE, BlockLogs, Onset
from liftsift.tasks.aggregate.events.event_metrics import EventMetric, Looks, define_event_metrics
from liftsift.tasks.aggregate.events.unit_totals import TOTAL, total_column
from liftsift.tasks.aggregate.moments.arm_moments import MomentsAccumulator
from liftsift.tasks.aggregate.moments.column_layout import Population, Subset
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.aggregate.unit_values import apply, block_column, is_known
from liftsift.tasks.ingest import ingest
from liftsift.tasks.interactions.enrolments import Enrolment, Partner
from liftsift.timeline import DAY, EARLIEST, LATEST

# A block's entries while one pair is measured.
LATER_EXPOSURE = Onset("later_at", "later_day")
OTHER_ARM, OTHER_CELL, IS_IN_BOTH = "other_arm", "other_cell", "is_in_both"
SORTED_HASHES, HASH_ROWS = "sorted_hashes", "hash_rows"
CELLS = ("neither", "variant", "other", "both")
# Below this p-value of their independence, two assignments give cells that cannot be compared.
DEPENDENCE_ALPHA = 1e-6


def measure_pairs(engine: DuckEngine, own: Enrolment, partners: list[Partner]) -> list[Interaction]:
    """Return the uncorrected rows of an experiment's pairs. A pair with no unit in both has none."""
    spec = own.spec.with_only_metrics(name for partner in partners for name in partner.metrics)
    changes: dict[str, object] = {"estimator": "plain", "covariates": [], "stratify": [], "variance": None, "by": None}
    spec = spec.with_metrics(dict.fromkeys(spec.metrics, changes)).model_copy(
        update={"pre_period": None, "look_back": None}
    )
    dataset = ingest(engine, spec, own.timeline, copy=True, diagnose=False)
    metrics = define_event_metrics(dataset)
    units, outcomes = aggregate_events(dataset, metrics, {})
    pairs = [_Pair(own, partner, units, outcomes, metrics) for partner in partners]
    query = f"SELECT {own.key_sql} FROM {dataset.cohort.table} ORDER BY unit"
    hashes_by_unit = hash_keys(to_numpy(engine.reader(query).read_all()[0]))

    def summarise(block: Block) -> dict[int, list[Any]]:
        order = np.argsort(hashes := hashes_by_unit.take(block["unit"] - 1))
        logs = BlockLogs({**block, SORTED_HASHES: hashes.take(order), HASH_ROWS: order})
        for metric in metrics.values():
            logs.after(metric.log, metric.conditions)
        return {pair.number: pair.summarise(logs) for pair in pairs}

    summaries = units.blocks.reduce(summarise)
    return [row for pair in pairs for row in pair.rows(summaries[pair.number])]


@dataclass(frozen=True)
class _MetricCells:
    """One metric's columns in the other experiment's control and in a treatment, for each of its treatments.

    If the other's split differs between phases or strata, its units are weighted so that both have the same mix of
    those. Otherwise an effect that differs by time of entry, or by stratum, would seem to be an interaction.
    """

    levels: dict[int, tuple[SubgroupColumns, SubgroupColumns]]
    unweighted_outcome: int
    accumulator: MomentsAccumulator

    @classmethod
    def of(cls, units: UnitBlocks, outcomes: Outcomes, name: str, other: Phases) -> "_MetricCells":
        layout, outcome, denominator = Layout(), outcomes.value(name), outcomes.denominator(name)

        def population(arm: int) -> Population:
            return (Subset(block_column(OTHER_ARM), arm, other.arms),)

        def add_columns(arm: int, treatment: int) -> SubgroupColumns:
            if len(other) > 1:
                weight = apply(np.take, tuple(other.weights(treatment).flat), block_column(OTHER_CELL))
                total_weight = apply(np.multiply, weight, denominator) if denominator else weight
                columns = layout.add_regression(population(arm), apply(np.multiply, weight, outcome), total_weight)
            else:
                columns = layout.add_regression(population(arm), outcome, denominator)
            return SubgroupColumns(columns, layout.add_column(population(arm), apply(np.not_equal, outcome, 0)))

        levels = {arm: (add_columns(0, arm), add_columns(arm, arm)) for arm in range(1, other.arms)}
        counts = apply(np.logical_and, block_column(IS_IN_BOTH), apply(is_known, outcome))
        unweighted_outcome = layout.add_column(population(0), outcome)
        return cls(levels, unweighted_outcome, MomentsAccumulator(layout, units.phases, only=counts))


class _Pair:
    """One pair of experiments. Events count from a unit's later exposure until either experiment ends."""

    def __init__(
        self, own: Enrolment, partner: Partner, units: UnitBlocks, outcomes: Outcomes, metrics: dict[str, EventMetric]
    ) -> None:
        self._own, self._other, self.number = own, partner.enrolment, partner.enrolment.number
        self._cutoff = min(own.timeline.cutoff, self._other.timeline.cutoff)
        self._now = Looks.of(replace(own.timeline, cutoff=self._cutoff))
        parts = {part for name in partner.metrics for part in own.spec.parts(name)}
        self._totals = {name: replace(metrics[name], onset=LATER_EXPOSURE) for name in parts if name in metrics}
        # A date is the same in every time zone, but the day on which a time falls is not.
        other, timeline, self._own_days = self._other, own.timeline, range(0)
        if other.spec.timezone != own.spec.timezone and other.first_exposure != EARLIEST and not other.date_only:
            self._own_days = range(timeline.day(other.first_exposure), timeline.day(self._cutoff) + 1)
        self._midnights = np.array(list(map(timeline.midnight, self._own_days)))
        phases = self._other.phases
        self._is_compared = np.any([phases.weights(arm).ravel() for arm in range(1, phases.arms)], axis=0)
        self._cells = {name: _MetricCells.of(units, outcomes, name, self._other.phases) for name in partner.metrics}

    def summarise(self, logs: BlockLogs) -> list[Any]:
        """Return a block's number of units by their cells in both experiments, and then each metric's moments."""
        block, phases, other = logs.block, self._own.phases, self._other.phases
        found, (cell, time_us, day) = self._other.look_up(block[SORTED_HASHES])
        rows = block[HASH_ROWS].take(found)
        if self._own_days:
            day = self._own_days.start + np.searchsorted(self._midnights, time_us, "right") - 1
        onset = ACTIVATION if self._own.spec.activation else EXPOSURE
        times, days = np.full(logs.unit_count, LATEST), np.full(logs.unit_count, LATEST // DAY)
        times[rows], days[rows] = np.maximum(block[onset.time][rows], time_us), np.maximum(block[onset.day][rows], day)
        other_cell = np.zeros(logs.unit_count, dtype=np.int64)
        other_cell[rows] = cell
        other_arm, is_in_both = other_cell, times < self._cutoff
        if len(other) > 1:
            other_arm, is_in_both = other_cell % other.arms, is_in_both & self._is_compared.take(other_cell)
        logs = logs.with_columns({LATER_EXPOSURE.time: times, LATER_EXPOSURE.day: days})
        entries: dict[Hashable, Any] = {
            **logs.block,
            OTHER_ARM: other_arm,
            OTHER_CELL: other_cell,
            IS_IN_BOTH: is_in_both,
        }
        for name, metric in self._totals.items():
            events = metric.counted(logs)
            if self._cutoff < self._own.timeline.cutoff:
                events = events.where(events["time"] < self._cutoff)
            entries[TOTAL, name] = total_column(logs, metric, events, self._now)
        both_cells = (phases.cell.compute(block) * other.cells + other_cell).compress(is_in_both)
        counts = np.bincount(both_cells, minlength=phases.cells * other.cells)
        return [counts, *(cells.accumulator.summarise(entries) for cells in self._cells.values())]

    def rows(self, summary: list[Any]) -> Iterator[Interaction]:
        counts: Ints = summary[0]
        if not counts.any():
            return
        independence = self._test_independence(counts)
        common = {
            "experiment": self._own.spec.name,
            "other": self._other.spec.name,
            "defined_by": self._own.spec.name,
            "tested_as_of": self._own.timeline.as_of,
            "independence_p_value": independence,
        }
        treatments = list(product(*(list(enumerate(one.variants))[1:] for one in (self._own, self._other))))
        for (name, cells), moments in zip(self._cells.items(), summary[1:], strict=True):
            finished = cells.accumulator.finish(moments)
            for (arm, variant), (level, other_variant) in treatments:
                fields = self._estimate(name, finished, arm, level, independence)
                labels = {"metric": name, "variant": variant, "other_variant": other_variant}
                yield Interaction.model_validate(common | labels | fields)

    def _test_independence(self, counts: Ints) -> float | None:
        """Test whether the two variants of a unit are independent, given its phase in each experiment."""
        if self._own.spec.units.cluster and self._other.spec.units.cluster:
            return None
        own, other = self._own.phases, self._other.phases
        tables = (
            counts.reshape(len(own), own.arms, len(other), other.arms).swapaxes(1, 2).reshape(-1, own.arms, other.arms)
        )
        if len(tables) == 1:
            return independence_p_value(tables[0])
        return conditional_independence_p(tables[tables.any(axis=(1, 2))])

    def _estimate(
        self, name: str, moments: ArmMoments, arm: int, other_arm: int, independence: float | None
    ) -> dict[str, Any]:
        arms, metric = moments.reweighted_for(arm), self._own.spec.metrics[name]
        levels = self._cells[name].levels[other_arm]
        cells = dict(zip(CELLS, ((index, level.columns) for level in levels for index in (0, arm)), strict=True))
        fields: dict[str, Any] = {f"n_{cell}": arms[i].count(columns.outcome) for cell, (i, columns) in cells.items()}
        fields["units"] = sum(fields.values())
        if metric.quantile:
            return fields | {"reason": "A quantile metric is not tested for interactions."}
        for cell, (index, columns) in cells.items():
            with suppress(NotEstimableError):
                fields[f"mean_{cell}"] = estimate_arm_mean(arms, index, columns).estimate.value
        if self._other.spec.units.cluster not in (None, self._own.spec.units.cluster):
            return fields | {"reason": f"{self._other.spec.name} randomises clusters that this metric's spec lacks."}
        outcome, nonzero, pooled = self._cells[name].unweighted_outcome, levels[0].nonzero, moments.pooled
        is_proportion = pooled.mean[outcome] == pooled.mean[nonzero]
        try:
            estimate = estimate_interaction(arms, arm, levels, proportion=is_proportion)
        except NotEstimableError as error:
            return fields | {"reason": str(error)}
        if invalid := [one.spec.name for one in (self._own, self._other) if one.has_srm]:
            return fields | {"reason": f"{invalid[0]} has a sample ratio mismatch (SRM), so there is no valid test."}
        if independence is not None and independence < DEPENDENCE_ALPHA:
            return fields | {"reason": "The four cells are not randomised, so there is no valid test."}
        return fields | asdict(estimate)
