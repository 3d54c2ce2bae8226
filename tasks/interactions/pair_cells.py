"""Measures an experiment's metrics in the cells that it forms with each overlapping experiment, in one pass."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from liftsift.engine import Block, DuckEngine
from liftsift.results.interactions import Interaction
from liftsift.stats.array_types import Ints
from liftsift.stats.estimation.treatment_effects import NotEstimableError, estimate_arm_mean
from liftsift.stats.heterogeneity.interactions import estimate_interaction, independence_p_value
from liftsift.stats.heterogeneity.subgroups import SubgroupColumns
from liftsift.tasks.aggregate import ArmMoments, Layout, UnitBlocks, aggregate_events
from liftsift.tasks.aggregate.events.block_events import ACTIVATION, EXPOSURE, BlockLogs, Onset
from liftsift.tasks.aggregate.events.event_metrics import EventMetric, Looks, define_event_metrics
from liftsift.tasks.aggregate.events.unit_totals import TOTAL, total_column
from liftsift.tasks.aggregate.moments.arm_moments import MomentsAccumulator
from liftsift.tasks.aggregate.moments.column_layout import Subset
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.aggregate.unit_values import apply, block_column, is_known
from liftsift.tasks.ingest import ingest
from liftsift.tasks.interactions.enrolments import Enrolment, Partner
from liftsift.timeline import DAY, LATEST

# A block's entries while one pair is measured.
LATER_EXPOSURE, OTHER_ARM, IS_IN_BOTH = Onset("later_at", "later_day"), "other_arm", "is_in_both"
SORTED_KEYS, KEY_ROWS = "sorted_keys", "key_rows"
CELLS = ("neither", "variant", "other", "both")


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

    def summarise(block: Block) -> dict[int, list[Any]]:
        # Sorted keys are quick to look up.
        order = np.argsort(block["id_key"])
        logs = BlockLogs({**block, SORTED_KEYS: block["id_key"].take(order), KEY_ROWS: order})
        for metric in metrics.values():
            logs.after(metric.log, metric.conditions)
        return {pair.number: pair.summarise(logs) for pair in pairs}

    summaries = units.blocks.reduce(summarise)
    return [row for pair in pairs for row in pair.rows(summaries[pair.number])]


@dataclass(frozen=True)
class _MetricCells:
    """One metric's columns for each of the other experiment's arms, and the accumulator of their moments."""

    levels: list[SubgroupColumns]
    accumulator: MomentsAccumulator

    @classmethod
    def of(cls, units: UnitBlocks, outcomes: Outcomes, name: str, other_arms: int) -> "_MetricCells":
        layout, outcome, levels = Layout(), outcomes.value(name), []
        for level in range(other_arms):
            population = (Subset(block_column(OTHER_ARM), level, other_arms),)
            columns = layout.add_regression(population, outcome, outcomes.denominator(name))
            levels.append(SubgroupColumns(columns, layout.add_column(population, apply(np.not_equal, outcome, 0))))
        counts = apply(np.logical_and, block_column(IS_IN_BOTH), apply(is_known, outcome))
        return cls(levels, MomentsAccumulator(layout, units.phases, only=counts))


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
        self._cells = {
            name: _MetricCells.of(units, outcomes, name, len(self._other.variants)) for name in partner.metrics
        }

    def summarise(self, logs: BlockLogs) -> list[Any]:
        """Return a block's number of units by both arms, and then each metric's moments."""
        block, other_arms = logs.block, len(self._other.variants)
        found, (arm, time_us, day) = self._other.look_up(block[SORTED_KEYS])
        rows = block[KEY_ROWS].take(found)
        onset = ACTIVATION if self._own.spec.activation else EXPOSURE
        times, days = np.full(logs.unit_count, LATEST), np.full(logs.unit_count, LATEST // DAY)
        times[rows], days[rows] = np.maximum(block[onset.time][rows], time_us), np.maximum(block[onset.day][rows], day)
        other_arm, is_in_both = np.zeros(logs.unit_count, dtype=np.int64), times < self._cutoff
        other_arm[rows] = arm
        logs = logs.with_columns({LATER_EXPOSURE.time: times, LATER_EXPOSURE.day: days})
        entries: dict[Hashable, Any] = {**logs.block, OTHER_ARM: other_arm, IS_IN_BOTH: is_in_both}
        for name, metric in self._totals.items():
            events = metric.counted(logs)
            if self._cutoff < self._own.timeline.cutoff:
                events = events.where(events["time"] < self._cutoff)
            entries[TOTAL, name] = total_column(logs, metric, events, self._now)
        cell = (block["arm"] * other_arms + other_arm).compress(is_in_both)
        counts = np.bincount(cell, minlength=len(self._own.variants) * other_arms).reshape(-1, other_arms)
        return [counts, *(cells.accumulator.summarise(entries) for cells in self._cells.values())]

    def rows(self, summary: list[Any]) -> Iterator[Interaction]:
        counts: Ints = summary[0]
        if not counts.any():
            return
        is_clustered = self._own.spec.units.cluster and self._other.spec.units.cluster
        common = {
            "experiment": self._own.spec.name,
            "other": self._other.spec.name,
            "defined_by": self._own.spec.name,
            "tested_as_of": self._own.timeline.as_of,
            "independence_p_value": None if is_clustered else independence_p_value(counts),
        }
        treatments = list(product(*(list(enumerate(one.variants))[1:] for one in (self._own, self._other))))
        for (name, cells), moments in zip(self._cells.items(), summary[1:], strict=True):
            finished = cells.accumulator.finish(moments)
            for (arm, variant), (level, other_variant) in treatments:
                fields = self._estimate(name, finished, arm, (cells.levels[0], cells.levels[level]))
                labels = {"metric": name, "variant": variant, "other_variant": other_variant}
                yield Interaction.model_validate(common | labels | fields)

    def _estimate(
        self, name: str, moments: ArmMoments, arm: int, levels: tuple[SubgroupColumns, SubgroupColumns]
    ) -> dict[str, Any]:
        arms, metric = moments.reweighted_for(arm), self._own.spec.metrics[name]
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
        outcome, nonzero, pooled = levels[0].columns.outcome, levels[0].nonzero, moments.pooled
        is_proportion = pooled.mean[outcome] == pooled.mean[nonzero]
        try:
            return fields | asdict(estimate_interaction(arms, arm, levels, proportion=is_proportion))
        except NotEstimableError as error:
            return fields | {"reason": str(error)}
