"""Draws a bounded sample of the units' pre-periods, on which variance models are fitted and backtested."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.stats.array_types import Bools, Floats
from liftsift.tasks.aggregate.metrics.event_metrics import position
from liftsift.tasks.aggregate.metrics.pre_period import ACTIVE, DORMANT
from liftsift.tasks.aggregate.metrics.unit_tables import build_parts
from liftsift.tasks.ingest import Dataset

SAMPLE_UNITS = 50_000
# A backtest predicts the last third of the pre-period from the rest, and a variance needs two days.
SHORTEST_BACKTEST_DAYS = 6
FEWEST_VARYING = 25


@dataclass(frozen=True, eq=False)
class Past:
    """One metric over `days` days of the pre-period, by sampled unit. The first covariate is the metric itself."""

    days: int
    state: Floats
    mean: Floats
    variance: Floats
    active_days: Floats
    features: Floats
    covariates: Floats

    @property
    def active(self) -> Bools:
        return np.asarray(self.state == ACTIVE)

    @property
    def varies(self) -> Bools:
        return self.variance > 0


@dataclass(frozen=True)
class Trial:
    """The pre-period split in two for a backtest, as if an experiment had started between the parts."""

    earlier: Past
    later: Past


def features(index: int) -> list[exp.Expr]:
    """What the learned model sees. Rates, unlike totals, let a model of part of the pre-period apply to the whole.

    The unit table's covariates stay out of models and backtests: they may be computed from the very days held out.
    """
    logs = [
        f"CASE WHEN {name}{index} > 0 THEN ln({name}{index}::DOUBLE) END" for name in ("active", "daily", "variance")
    ]
    states = [f"history{index} = {state}" for state in (ACTIVE, DORMANT)]
    older = [f"CASE WHEN history{index} = {state} THEN ln(1 + older{index}) END" for state in (ACTIVE, DORMANT)]
    return [sql(f"coalesce(({each})::DOUBLE, 0)") for each in (*states, *logs, f"idle{index}", *older)]


class Pasts:
    """A sample of the units' pre-periods, shared by every metric.

    Units are picked by the rank of their ids, so the order of the rows does not matter.
    """

    def __init__(self, engine: Engine, dataset: Dataset) -> None:
        self._engine, self._dataset = engine, dataset
        self._every = max(math.ceil(sum(dataset.cohort.units) / SAMPLE_UNITS), 1)

    def whole(self, name: str, history: list[exp.Expr]) -> Past:
        relation = exp.select("*").from_("baseline").where(f"unit % {self._every} = 0").subquery("sampled")
        return self._read(relation, self._dataset.spec.pre_days, name, history)

    def trial(self, name: str, history: list[exp.Expr]) -> Trial | None:
        """None if the pre-period is too short, or too few units vary in it."""
        if self._dataset.spec.pre_days < SHORTEST_BACKTEST_DAYS:
            return None
        earlier, later = (
            self._read(f"(SELECT * FROM backtest WHERE part = {number})", len(days), name, history)
            for number, days in enumerate(self._parts)
        )
        halves = [(past.varies & (past.mean > 0))[half::2] for past in (earlier, later) for half in (0, 1)]
        return Trial(earlier, later) if min(map(np.count_nonzero, halves)) >= FEWEST_VARYING else None

    @cached_property
    def _parts(self) -> list[range]:
        days = self._dataset.spec.pre_days
        parts = [range(-days, -(days // 3)), range(-(days // 3), 0)]
        build_parts(self._engine, self._dataset, "backtest", parts, every=self._every)
        return parts

    def _read(self, relation: exp.Expr | str, days: int, name: str, history: list[exp.Expr]) -> Past:
        index = position(self._dataset, name)
        facts = [sql(f"coalesce({fact}{index}, 0)") for fact in ("history", "daily", "variance", "active")]
        inputs = features(index)
        wanted = {f"v{n}": sql("$x::DOUBLE", x=each) for n, each in enumerate([*facts, *inputs, *history])}
        batches = self._engine.batches(select(wanted).from_(relation).order_by("unit"))
        rows = np.vstack([np.empty((0, len(wanted))), *(np.column_stack(batch.columns) for batch in batches)])
        state, mean, variance, active = rows[:, : len(facts)].T
        return Past(days, state, mean, variance, active * days, *np.hsplit(rows[:, len(facts) :], [len(inputs)]))
