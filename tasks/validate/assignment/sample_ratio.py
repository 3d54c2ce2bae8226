"""Checks on the traffic split: sample ratio mismatch (SRM), and changes in the allocation over time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine
from liftsift.formatting import format_p_statement, format_percent, join_names, quote
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.diagnostics.allocation_change import (
    deviance,
    find_change_points,
    find_worst_period,
    is_mismatch_confined,
)
from liftsift.stats.diagnostics.srm_and_balance import sample_ratio_p, sequential_sample_ratio_p
from liftsift.stats.diagnostics.usual_splits import SrmTest, usual_split_p
from liftsift.tasks.aggregate.adjustment.ramp_phases import CHANGE_LEVEL, phases_of
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.totals.read_totals import counting
from liftsift.tasks.validate.findings import Finding, Limit, PossibleBias, must_be_zero

# Significance levels: for an SRM, and for a step change in the allocation.
SRM_ALPHA = 0.001
CHANGE_POINT_ALPHA = 0.001
# The most phases that a message lists, and the most weights that it writes out as a suggested `phases`.
MAX_LISTED_PHASES = 5
MAX_SUGGESTED_WEIGHTS = 12
# A column with this many values is not searched for the source of an SRM.
MAX_SEGMENT_VALUES = 200


class _PhaseCounts(NamedTuple):
    """The units in each variant during one planned phase, and the weights that were planned for it."""

    days: slice
    """The phase's rows in the table of daily exposures."""
    counts: list[int]
    weights: list[float]


class _SegmentMismatch(NamedTuple):
    """A value of a column without which the split fits the plan."""

    deviance: float
    column: str
    value: object
    counts: Ints


def check_sample_ratio(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check for a sample ratio mismatch (SRM) against the planned allocation, or against an equal split if none is.

    Each planned phase is tested, with Bonferroni's correction, and the worst is reported. Where clusters were
    randomised, clusters are counted. An interim analysis uses a sequential test.
    """
    spec, cohort = dataset.spec, dataset.cohort
    if not spec.units.variant:
        return None
    is_interim = dataset.timeline.look == "interim"
    srm_test = sequential_sample_ratio_p if is_interim else sample_ratio_p
    if cohort.entries.strata and not spec.plans:
        return _check_strata(dataset, srm_test)
    plans = spec.plans or [dict.fromkeys(cohort.variants, 1.0)]
    phases = [
        _PhaseCounts(
            days,
            counts=cohort.entries.counts[days].sum(axis=0).tolist(),
            weights=[plans[plan].get(variant, 0) for variant in cohort.variants],
        )
        for plan, days in cohort.entries.rows_by_allocation().items()
    ]
    worst = min(phases, key=lambda phase: srm_test(phase.counts, phase.weights))
    p_value = min(srm_test(worst.counts, worst.weights) * len(plans), 1.0)
    is_mismatch = p_value < SRM_ALPHA

    outcome = "There is a sample ratio mismatch (SRM)" if is_mismatch else "No sample ratio mismatch (SRM) was found"
    when = ""
    if len(phases) > 1:
        when = f"in the ramp phase with the lowest p-value, which began on {_format_date(dataset, worst.days.start)}, "
    sizes = join_names(
        (f"{count:,} in {quote(variant)}" for variant, count in zip(cohort.variants, worst.counts, strict=True)),
        most=10,
    )
    expected = f"the planned split is {_format_split(worst.weights)}" if spec.plans else "an equal split is assumed"
    evidence = f"sequential test, {format_p_statement(p_value)}" if is_interim else format_p_statement(p_value)
    message = (
        f"{outcome}: {when}the {'cluster' if cohort.clusters else 'unit'} counts are {sizes}, "
        f"and {expected} ({evidence})."
    )

    advice = []
    if is_mismatch:
        weights = np.array(worst.weights, dtype=float)
        advice.append(_describe_mismatch_days(dataset, worst.days, weights))
        advice.append(_describe_mismatch_segment(engine, dataset, worst.days, weights))
    if spec.plans:
        advice.append(
            "Chance does not explain the mismatch: units are being lost or misassigned, which biases every metric. "
            "Check the assignment and its logging, and that the spec has the split that was really planned."
        )
    else:
        advice.append(
            "If an unequal split was planned, declare it as `allocation`. If not, assignment or logging is broken."
        )
    limit = Limit(p_value, "critical" if spec.plans else "warning", low=SRM_ALPHA)
    count = sum(cohort.clusters or cohort.arm_sizes)
    possible_bias = None
    # An undeclared ramp adds up to any split, and `allocation_change` reports it.
    is_steady = len(phases_of(cohort.entries).starts) == 1
    if is_mismatch and not spec.plans and is_steady and usual_split_p(worst.counts, srm_test) < SRM_ALPHA:
        possible_bias = PossibleBias(
            f"The variants' sizes, {_format_split(worst.counts)}, fit no usual split, so units may have been lost.",
            is_correctable=False,
            advice="Declare the split that was planned as `allocation`.",
        )
    return Finding("sample_ratio", count, [limit], message, " ".join(filter(None, advice)), possible_bias=possible_bias)


def _check_strata(dataset: Dataset, srm_test: SrmTest) -> Finding:
    """Check that the variants that each stratum has fit some usual split, since the spec declares none."""
    entries = dataset.cohort.entries
    counts = dict(zip(entries.strata, entries.by_stratum.sum(axis=0), strict=True))
    p_values = {
        name: usual_split_p(own[own > 0].tolist(), srm_test) if own.any() else 1.0 for name, own in counts.items()
    }
    worst = min(p_values, key=p_values.__getitem__)
    p_value = min(p_values[worst] * len(counts), 1.0) if len(phases_of(entries).starts) == 1 else 1.0
    message = f"The traffic split in each of the {len(counts)} strata fits a usual ratio."
    if p_value < SRM_ALPHA:
        split = _format_split(counts[worst])
        message = f"The traffic split in the stratum {quote(worst)} is {split}, which fits no usual ratio."
    if lacking := [name for name, own in counts.items() if own.any() and not own.all()]:
        message += (
            f" A comparison leaves out any stratum that lacks one of its variants: {join_names(map(quote, lacking))}."
        )
    advice = "If that was not planned, units are being lost or misassigned, which biases every metric."
    return Finding("sample_ratio", int(entries.counts.sum()), [Limit(p_value, low=SRM_ALPHA)], message, advice)


def _describe_mismatch_days(dataset: Dataset, days: slice, weights: Floats) -> str | None:
    """Return a sentence on which days an SRM comes from, or None if exposures have no time."""
    if not dataset.spec.units.time:
        return None
    counts = dataset.cohort.entries.counts[days]
    if (stretch := find_worst_period(counts, weights)) is None:
        first_day = _format_date(dataset, days.start)
        return f"The mismatch has been there since the first day, {first_day}."
    period = f"began on {_format_date(dataset, days.start + stretch.start)}"
    if stretch.stop < len(counts):
        period += f" and lasted through {_format_date(dataset, days.start + stretch.stop - 1)}"
    return f"The mismatch {period}. The other days have the expected split."


def _describe_mismatch_segment(engine: Engine, dataset: Dataset, days: slice, weights: Floats) -> str | None:
    """Return a sentence on whether an SRM comes from one value of a category column, or None with no such columns."""
    table, cohort = dataset.unit_table, dataset.cohort
    columns = {
        **{name: table.diagnostic_columns.sql_names[name] for name in table.diagnostic_columns.categories},
        **table.labels,
    }
    count_sql = "count(DISTINCT cluster)" if cohort.clusters else counting(dataset)
    edges = [*cohort.entries.first, dataset.timeline.cutoff]
    in_phase = f"time_us >= {edges[days.start]} AND time_us < {edges[days.stop]}" if dataset.spec.phases else "TRUE"
    candidates, tested = [], []
    for name, column in columns.items():
        query = exp.select(column, "variant", count_sql).from_(cohort.assigned).where("NOT mixed", in_phase)
        rows = engine.rows(query.group_by("1", "2").limit(MAX_SEGMENT_VALUES * len(weights)))
        cells = {(value, variant): count for value, variant, count in rows}
        if len(values := sorted({value for value, _ in cells}, key=str)) < 2:
            continue
        tested.append(quote(name))
        counts = np.array([[cells.get((value, variant), 0) for variant in cohort.variants] for value in values])
        deviances = deviance(counts, np.maximum(weights / weights.sum(), 1e-9))
        worst = deviances.argmax()
        if len(values) < MAX_SEGMENT_VALUES and is_mismatch_confined(
            counts[worst], counts.sum(axis=0) - counts[worst], weights
        ):
            candidates.append(_SegmentMismatch(round(deviances.max(), 6), name, values[worst], counts[worst]))
    if not tested:
        return None
    if not candidates:
        return f"The mismatch is not confined to units with one value of {join_names(tested, joiner='or')}."
    segment = max(candidates, key=lambda candidate: (candidate.deviance, candidate.column))
    shown_value = "missing" if segment.value is None else quote(segment.value)
    return (
        f"The mismatch is concentrated in units whose {quote(segment.column)} is {shown_value}, where the split is "
        f"{_format_split(segment.counts)}. The other units have the expected split."
    )


def check_allocation_change(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check that the traffic split does not change from day to day, other than as the spec's `phases` declare.

    If it changes in a few clear steps, suggest the `phases` that would declare them.
    """
    entries, variants = dataset.cohort.entries, dataset.cohort.variants
    if len(entries.counts) < 2 or len(variants) < 2:
        return None
    phases = phases_of(entries)
    if phases.p_value >= CHANGE_LEVEL:
        if len(phases.starts) > 1:
            message = (
                f"The traffic split is steady in each of the {len(phases.starts)} ramp phases, "
                "and effects are estimated within each."
            )
        else:
            message = "The traffic split between the variants does not change from day to day."
        return Finding("allocation_change", 0, [must_be_zero(0)], message)

    planned_phases = entries.rows_by_allocation().values()
    changes = [
        days.start + step
        for days in planned_phases
        for step in find_change_points(entries.counts[days], CHANGE_POINT_ALPHA)
    ]
    starts = sorted([*(days.start for days in planned_phases), *changes])
    counts_by_start = {
        _format_date(dataset, start): entries.counts[start:stop].sum(axis=0)
        for start, stop in pairwise([*starts, len(entries.counts)])
    }
    if changes:
        splits = (f"{_format_split(counts)} from {date}" for date, counts in counts_by_start.items())
        history = f"changed during the experiment: it was {join_names(splits, most=MAX_LISTED_PHASES)}"
    else:
        history = f"varies from day to day between {_format_date(dataset, 0)} and {_format_date(dataset, -1)}"
    message = (
        f"The traffic split of {' / '.join(map(quote, variants))} {history} ({format_p_statement(phases.p_value)}). "
        "The variants therefore hold units from different days, so units are compared only with others that entered "
        "on the same day."
    )

    suggested_phases = [
        {"start": date, "allocation": dict(zip(variants, _guess_planned_weights(counts), strict=True))}
        for date, counts in counts_by_start.items()
    ]
    fixes = [SpecFix((), "phases", suggested_phases, guess=True)] if 0 < len(changes) < MAX_LISTED_PHASES else []
    is_short = len(variants) * len(suggested_phases) <= MAX_SUGGESTED_WEIGHTS
    how = f", for example with {describe_fixes(fixes)}" if fixes and is_short else " as `phases`"
    advice = (
        f"If the change was planned, declare the planned splits{how}. If not, check the assignment and its logging."
    )
    return Finding("allocation_change", max(len(changes), 1), [must_be_zero(1)], message, advice, fixes)


def _format_date(dataset: Dataset, row: int) -> str:
    """Return the date of a row in the table of daily exposures."""
    return str(dataset.timeline.date(int(dataset.cohort.entries.day[row])))


def _format_split(weights: Ints | list[int] | list[float]) -> str:
    """Return counts or weights as percentages, such as "90.0% / 10.0%"."""
    return " / ".join(format_percent(weight / sum(weights)) for weight in weights)


def _guess_planned_weights(counts: Ints) -> list[int]:
    """Return the percentages that were probably planned: multiples of five if those fit, else the nearest integers."""

    def round_to(step: int) -> Floats:
        return np.asarray(np.maximum(np.round(100 * counts / counts.sum() / step) * step, counts > 0))

    fives_fit = sample_ratio_p(counts.tolist(), round_to(5).tolist()) > SRM_ALPHA
    return [int(weight) for weight in round_to(5 if fives_fit else 1)]
