"""HTE-BH: the subgroups whose effect differs from the overall one. A family is one metric in one variant."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.formatting import counted, quoted
from liftsift.results import Check, doubting
from liftsift.results.heterogeneity import Subgroup
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Columns, Comparison, NotEstimableError, compare
from liftsift.stats.heterogeneity.subgroups import (
    Deviation,
    Level,
    compare_within,
    deviation,
    knockoff_levels,
    least_skewness,
    printed_deviations,
)
from liftsift.stats.testing.confidence_intervals import Inference, Uncertainty
from liftsift.stats.testing.p_values import bh_q_values
from liftsift.stats.testing.sequential import e_bh, e_value, nominal_alpha
from liftsift.stats.testing.skewed_metrics import allowing_for_skew
from liftsift.tasks.aggregate import Aggregates, Layout, Recipe
from liftsift.tasks.aggregate.adjustment.covariates import terms
from liftsift.tasks.aggregate.moments.from_unit_batches import stream_moments
from liftsift.tasks.explore.adjusted_outcome import adjustment
from liftsift.tasks.explore.balance_warnings import unbalanced
from liftsift.tasks.explore.segment_levels import Levels, levels_of
from liftsift.tasks.ingest import Dataset

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Plan:
    """One metric's columns, overall and in each level of one segment."""

    metric: str
    segment: str
    estimator: str
    layout: Layout
    overall: Columns
    levels: dict[str, Level]


def find_subgroups(engine: Engine, dataset: Dataset, aggregates: Aggregates) -> tuple[list[Subgroup], Check]:
    spec = dataset.spec
    log.info("Testing the subgroups of %s", counted(len(spec.segments), "segment"))
    segments = {name: levels_of(engine, dataset, name) for name in spec.segments}
    plans = [_plan(dataset, recipe, *each) for recipe in aggregates.recipes.values() for each in segments.items()]
    sizes = {name: _indicators(levels) for name, levels in segments.items()}
    summarised = stream_moments(engine, dataset, [*(plan.layout for plan in plans), *sizes.values()], "final")
    rows = []
    for name in spec.metrics:
        own = [(plan, each) for plan, each in zip(plans, summarised, strict=False) if plan.metric == name]
        for arm in range(1, len(aggregates.variants)):
            rows += _tested(
                dataset,
                [row for plan, each in own for row in _Rows(dataset, aggregates, plan, each.against(arm), arm).all()],
            )
    shares = zip(sizes, summarised[len(plans) :], strict=True)
    doubts = unbalanced({name: (each, range(len(each.layout.columns))) for name, each in shares})
    doubts += [_too_few(name, levels) for name, levels in segments.items() if len(levels.tests) < 2]
    pools = [
        f"{quoted(name)} has {each.pooled:,} rare values pooled." for name, each in segments.items() if each.pooled
    ]
    return rows, doubting("segments", doubts, " ".join(["Every segment is balanced between the variants.", *pools]))


def _too_few(name: str, levels: Levels) -> str:
    if levels.pooled:
        return f"{quoted(name)} has {levels.pooled:,} values, each too rare to test. Group them into fewer."
    return f"{quoted(name)} is the same for every unit, so it makes no subgroups."


def _indicators(levels: Levels) -> Layout:
    layout = Layout()
    for test in levels.tests.values() or [exp.true()]:
        layout.column(exp.true(), test)
    return layout


def _plan(dataset: Dataset, recipe: Recipe, segment: str, levels: Levels) -> _Plan:
    estimator, covariates = adjustment(dataset.spec, recipe)
    outcome, denominator = sql(f"y{recipe.index}"), sql(f"d{recipe.index}") if recipe.metric.has_denominator else None
    layout = Layout()

    def level(test: exp.Expr) -> Level:
        members = test if recipe.members == exp.true() else exp.and_(recipe.members, test)
        columns = layout.block(members, outcome, denominator, *terms(covariates))
        return Level(columns, layout.column(members, sql(f"y{recipe.index} <> 0")))

    overall = layout.block(recipe.members, outcome, denominator, *terms(covariates))
    return _Plan(recipe.name, segment, estimator, layout, overall, {k: level(v) for k, v in levels.tests.items()})


@dataclass(frozen=True)
class _Rows:
    dataset: Dataset
    aggregates: Aggregates
    plan: _Plan
    arms: list[Moments]
    arm: int

    def all(self) -> list[Subgroup]:
        plan, spec = self.plan, self.dataset.spec
        printed: list[Deviation | None] = [None] * len(plan.levels)
        if spec.heterogeneity.subgroup_test == "printed" and plan.overall.denominator is None:
            outcomes = [level.columns.outcome for level in plan.levels.values()]
            printed = printed_deviations(self.arms[0], self.arms[self.arm], outcomes)
        found = [self._row(*level, own) for level, own in zip(plan.levels.items(), printed, strict=True)]
        if not _uses_knockoffs(self.dataset):
            return [row for row, _ in found]
        tested = {row.level: each for row, each in found if each}
        selected = knockoff_levels(self.arms, list(tested.values()), spec.heterogeneity_alpha, spec.seed)
        chosen = set(compress(tested, selected))
        return [row.model_copy(update={"heterogeneous": row.level in chosen}) for row, _ in found]

    def _row(self, name: str, level: Level, printed: Deviation | None) -> tuple[Subgroup, Deviation | None]:
        plan, settings, (arms, arm) = self.plan, self.dataset.spec.heterogeneity, (self.arms, self.arm)
        fields: dict[str, object] = {
            "metric": plan.metric,
            "variant": self.aggregates.variants[arm],
            "segment": plan.segment,
            "level": name,
            "estimator": plan.estimator,
            "n_control": arms[0].count(level.columns.outcome),
            "n_treatment": arms[arm].count(level.columns.outcome),
            "scale": settings.scale,
        }
        found = None
        try:
            if self.dataset.spec.metrics[plan.metric].quantile:
                raise NotEstimableError(
                    "A quantile is not estimated by subgroup. Give it a `where` for the one that matters."
                )
            proportion = self.aggregates.summaries[plan.metric].is_proportion
            within = compare_within(arms, arm, level, proportion=proportion)
            overall = compare(arms, arm, plan.overall)
            fields |= {"mean_control": within.control.value, **self._estimates(level, within)}
            with suppress(NotEstimableError):
                fields["lift_p_value"] = deviation(arms, arm, level, within, overall, "relative").p_value
            if settings.subgroup_test == "printed" and not printed:
                raise NotEstimableError("The `printed` test does not apply to a ratio.")
            found = printed or deviation(arms, arm, level, within, overall, settings.scale)
            fields |= {"deviation": found.value, "deviation_se": found.se, "p_value": found.p_value}
        except NotEstimableError as error:
            fields["reason"] = str(error)
        return Subgroup.model_validate(fields), found

    def _estimates(self, level: Level, within: Comparison) -> dict[str, object]:
        own = Uncertainty.of(self.arms, within)
        known: Inference = own
        if self.dataset.spec.safeguards.skew:
            skewness = max(self.aggregates.skewness[self.plan.metric], least_skewness(self.arms, level))
            known = allowing_for_skew(own, self.arms, self.arm, level.columns.outcome, within, skewness)
        alpha, progress = self.dataset.spec.fdr.alpha, self.dataset.progress
        alpha = alpha if progress is None else nominal_alpha(alpha, progress)
        ends = (*known.effect_bounds(alpha), *(known.lift_bounds(alpha) or (None, None)))
        bounds = zip(("ci_low", "ci_high", "lift_low", "lift_high"), ends, strict=True)
        return {"effect": own.effect, "se": own.se, "lift": own.lift, "test": known.name, **dict(bounds)}


def _uses_knockoffs(dataset: Dataset) -> bool:
    """The filter does not hold under repeated looks."""
    return dataset.spec.heterogeneity.subgroup_test == "knockoff" and dataset.progress is None


def _tested(dataset: Dataset, rows: list[Subgroup]) -> list[Subgroup]:
    family = {index: row.p_value for index, row in enumerate(rows) if row.p_value is not None}
    if not family:
        return rows
    alpha, progress = dataset.spec.heterogeneity_alpha, dataset.progress
    q_values = bh_q_values(np.array(list(family.values())))
    e_values = [None if progress is None else e_value(p, progress) for p in family.values()]
    found = q_values <= alpha if progress is None else e_bh(np.array(e_values), alpha=alpha)
    if _uses_knockoffs(dataset):
        found = np.array([rows[index].heterogeneous for index in family])
    updates = {
        index: {"q_value": float(q), "e_value": e, "heterogeneous": bool(differs)}
        for index, q, e, differs in zip(family, q_values, e_values, found, strict=True)
    }
    return [row.model_copy(update=updates.get(index)) for index, row in enumerate(rows)]
