"""Finds the subgroups whose treatment effect differs from the overall effect (HTE-BH).

A family is one metric in one variant, over the levels of all segments. `readout_fdr` corrects over the families.
"""

import logging
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import join_names, normalize_name, pluralize, quote
from liftsift.results import Check, build_warning_check
from liftsift.results.heterogeneity import Subgroup
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Columns, Comparison, NotEstimableError, compare
from liftsift.stats.heterogeneity.subgroups import (
    Deviation,
    SubgroupColumns,
    compare_within,
    estimate_deviation,
    has_enough_data,
    published_hte_bh_deviations,
    select_subgroups_by_knockoffs,
    skewness_from_zeros,
)
from liftsift.stats.testing.confidence_intervals import HypothesisTest, WelchTest
from liftsift.stats.testing.sequential import MixtureBoundary, e_value
from liftsift.stats.testing.skewed_metrics import adjust_test_for_skew
from liftsift.tasks.aggregate import Aggregates, ArmMoments, EstimatorInputs, Layout
from liftsift.tasks.aggregate.adjustment.covariates import regression_terms
from liftsift.tasks.aggregate.moments.arm_moments import compute_moments
from liftsift.tasks.aggregate.moments.column_layout import EVERYONE, population_of
from liftsift.tasks.aggregate.unit_values import apply
from liftsift.tasks.estimate.choose_test import ComparisonTest
from liftsift.tasks.explore.adjusted_outcome import unweighted_adjustment
from liftsift.tasks.explore.balance_warnings import imbalance_warnings
from liftsift.tasks.explore.readout_fdr import Hypotheses, find_discoveries, find_q_values
from liftsift.tasks.explore.segment_levels import SegmentLevels, find_levels
from liftsift.tasks.ingest import Dataset

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _SegmentColumns:
    """The columns to scan for one metric and one segment: over all units, and within each of the segment's levels."""

    metric: str
    segment: str
    estimator: str
    layout: Layout
    overall: Columns
    levels: dict[str, SubgroupColumns]


def find_subgroups(engine: Engine, dataset: Dataset, aggregates: Aggregates) -> tuple[list[Subgroup], Check]:
    """Estimate and test the effect in each level of each segment. Return the rows and the `segments` check."""
    spec = dataset.spec
    log.info("Testing the subgroups of %s", pluralize(len(spec.segments), "segment"))
    segments = {name: find_levels(engine, dataset, name) for name in spec.segments}
    plans = [
        _lay_out_columns(dataset, inputs, name, levels)
        for inputs in aggregates.estimator_inputs.values()
        for name, levels in segments.items()
    ]
    layouts = [plan.layout for plan in plans] + [_level_indicators(levels) for levels in segments.values()]
    scanned = compute_moments(aggregates.units, layouts)
    metric_moments, indicator_moments = scanned[: len(plans)], scanned[len(plans) :]
    families = []
    for metric in spec.metrics:
        for arm in range(1, len(aggregates.variants)):
            family = []
            for plan, moments in zip(plans, metric_moments, strict=True):
                if plan.metric == metric:
                    family += _SubgroupFitter(dataset, aggregates, plan, moments.reweighted_for(arm), arm).fit_levels()
            families.append(family)
    return _control_fdr(dataset, families), _check_segments(segments, indicator_moments)


def _check_segments(segments: dict[str, SegmentLevels], indicator_moments: list[ArmMoments]) -> Check:
    """Warn of segments that are imbalanced between the variants, have under two levels, or spell a level two ways."""
    warnings = imbalance_warnings(
        {
            name: (moments, range(len(moments.layout.columns)))
            for name, moments in zip(segments, indicator_moments, strict=True)
        }
    )
    notes = ["Every segment is balanced between the variants."]
    for name, levels in segments.items():
        segment, has_subgroups = f"Segment {quote(name)}", len(levels.names) >= 2
        if has_subgroups and levels.rare_count:
            notes.append(f"{segment} has {levels.rare_count:,} rare values pooled into one subgroup.")
        elif levels.rare_count:
            warnings.append(
                f"{segment} has {levels.rare_count:,} values, each too rare to test. Group them into fewer."
            )
        elif not has_subgroups:
            warnings.append(f"{segment} is the same for every unit, so it makes no subgroups.")
        spellings = Counter(map(normalize_name, levels.names))
        if alike := [quote(level) for level in levels.names if spellings[normalize_name(level)] > 1]:
            warnings.append(
                f"{segment} has values that differ only in case or spacing, and are tested apart: {join_names(alike)}. "
                "To merge them, use a derived column with `lower`."
            )
    return build_warning_check("segments", warnings, " ".join(notes))


def _level_indicators(levels: SegmentLevels) -> Layout:
    """Return a layout with a 0/1 column for each level, whose means are the levels' proportions."""
    layout = Layout()
    for level in range(len(levels.names)):
        layout.add_column(EVERYONE, apply(np.equal, levels.index, level))
    return layout


def _lay_out_columns(dataset: Dataset, inputs: EstimatorInputs, segment: str, levels: SegmentLevels) -> _SegmentColumns:
    estimator, covariates = unweighted_adjustment(dataset.spec, inputs)
    layout, members = Layout(), population_of(inputs.members)
    regression = inputs.outcome, inputs.denominator, *regression_terms(covariates)
    overall, level_columns = layout.add_regression(members, *regression), {}
    for level, name in enumerate(levels.names):
        subgroup = (*members, levels.subset(level))
        columns = layout.add_regression(subgroup, *regression)
        level_columns[name] = SubgroupColumns(
            columns, layout.add_column(subgroup, apply(np.not_equal, inputs.outcome, 0))
        )
    return _SegmentColumns(inputs.name, segment, estimator, layout, overall, level_columns)


@dataclass(frozen=True)
class _SubgroupFitter:
    """Estimates one metric's effect in one treatment arm, within each level of one segment."""

    dataset: Dataset
    aggregates: Aggregates
    plan: _SegmentColumns
    arms: list[Moments]
    arm: int

    def fit_levels(self) -> list[Subgroup]:
        """Return a row for each level. If the knockoff filter is in use, it has already marked its selections."""
        plan, spec = self.plan, self.dataset.spec
        printed: list[Deviation | None] = [None] * len(plan.levels)
        if spec.heterogeneity.subgroup_test == "printed" and plan.overall.denominator is None:
            outcomes = [level.columns.outcome for level in plan.levels.values()]
            printed = published_hte_bh_deviations(self.arms[0], self.arms[self.arm], outcomes)
        rows, deviations = [], {}
        for name, printed_deviation in zip(plan.levels, printed, strict=True):
            row, level_deviation = self._fit_level(name, printed_deviation)
            rows.append(row)
            if level_deviation:
                deviations[name] = level_deviation
        if not _uses_knockoffs(self.dataset):
            return rows
        is_selected = select_subgroups_by_knockoffs(
            self.arms, list(deviations.values()), spec.heterogeneity_alpha, spec.seed
        )
        selected = set(compress(deviations, is_selected))
        return [row.model_copy(update={"heterogeneous": row.level in selected}) for row in rows]

    def _fit_level(self, name: str, printed: Deviation | None) -> tuple[Subgroup, Deviation | None]:
        """Return a level's row, and the test of its deviation from the overall effect if there is one.

        `printed` is that test in the paper's original form, if the spec asks for it.
        """
        plan, level, arms, arm = self.plan, self.plan.levels[name], self.arms, self.arm
        settings = self.dataset.spec.heterogeneity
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
        result = None
        try:
            if self.dataset.spec.metrics[plan.metric].quantile:
                raise NotEstimableError(
                    "A quantile metric is not estimated by subgroup. "
                    "Add a copy of the metric with a `where` for the subgroup that matters."
                )
            summary = self.aggregates.summaries[plan.metric]
            within = compare_within(arms, arm, level, proportion=summary.is_proportion)
            overall = compare(arms, arm, plan.overall)
            fields |= {"mean_control": within.control.value, **self._effect_fields(level, within)}
            others = [other for other in plan.levels.values() if other is not level]
            rest_has_enough = partial(has_enough_data, (arms[0], arms[arm]), others, proportion=summary.is_proportion)
            # Many units with hardly any events have a precise absolute effect, but no precise lift.
            if not rest_has_enough(min_rate=summary.minority_proportion if settings.scale == "absolute" else 0):
                raise NotEstimableError(
                    "Too few units, clusters or non-zero values are outside this subgroup to tell whether it differs."
                )
            with suppress(NotEstimableError):
                if rest_has_enough():
                    fields["lift_p_value"] = estimate_deviation(arms, arm, level, within, overall, "relative").p_value
            if settings.subgroup_test == "printed" and not printed:
                raise NotEstimableError("`subgroup_test: printed` does not apply to a ratio metric.")
            result = printed or estimate_deviation(arms, arm, level, within, overall, settings.scale)
            fields |= {"deviation": result.value, "deviation_se": result.se, "p_value": result.p_value}
        except NotEstimableError as error:
            fields["reason"] = str(error)
        return Subgroup.model_validate(fields), result

    def _effect_fields(self, level: SubgroupColumns, within: Comparison) -> dict[str, object]:
        """Return the fields for the effect and lift within a level, with their confidence intervals."""
        spec, welch = self.dataset.spec, WelchTest.from_comparison(self.arms, within)
        test: HypothesisTest = welch
        if spec.safeguards.skew:
            skewness = max(self.aggregates.skewness[self.plan.metric], skewness_from_zeros(self.arms, level))
            test = adjust_test_for_skew(welch, self.arms, self.arm, level.columns.outcome, within, skewness)
        boundary = MixtureBoundary(progress) if (progress := self.dataset.progress) else None
        intervals = ComparisonTest(within, test, boundary).interval_fields(spec.fdr.alpha)
        return {"effect": welch.effect, "se": welch.se, "lift": welch.lift, "test": test.name, **intervals}


def _uses_knockoffs(dataset: Dataset) -> bool:
    """Return whether the knockoff filter selects the subgroups. It is not valid at an interim analysis."""
    return dataset.spec.heterogeneity.subgroup_test == "knockoff" and dataset.progress is None


def _control_fdr(dataset: Dataset, families: list[list[Subgroup]]) -> list[Subgroup]:
    """Return all the rows, with their q-values and with the discoveries marked."""
    spec, progress = dataset.spec, dataset.progress
    tested = [rows for family in families if (rows := [row for row in family if row.p_value is not None])]
    p_values = [np.array([row.p_value for row in rows]) for rows in tested]
    hypotheses = [
        Hypotheses(
            np.array([MixtureBoundary(progress).adjust(p) for p in own]) if progress else own,
            [row.heterogeneous for row in rows] if _uses_knockoffs(dataset) else None,
        )
        for rows, own in zip(tested, p_values, strict=True)
    ]
    updates = {
        id(row): {
            "q_value": q,
            "e_value": e_value(row.p_value or 1, progress) if progress else None,
            "heterogeneous": found,
        }
        for rows, q_values, discoveries in zip(
            tested, find_q_values(spec, p_values), find_discoveries(spec, hypotheses), strict=True
        )
        for row, q, found in zip(rows, q_values.tolist(), discoveries, strict=True)
    }
    return [row.model_copy(update=updates.get(id(row))) for family in families for row in family]
