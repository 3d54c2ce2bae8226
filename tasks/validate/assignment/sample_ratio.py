"""Checks on the variants' shares of the units: against the plan, and over time."""

from itertools import pairwise

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine
from liftsift.formatting import listing, p_statement, percent, quoted
from liftsift.spec.fixes import Mend, told
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.diagnostics.allocation_change import deviance, stands_apart, steps, worst_stretch
from liftsift.stats.diagnostics.srm_and_balance import sample_ratio_p, sequential_sample_ratio_p
from liftsift.tasks.aggregate.adjustment.ramp_phases import CHANGE_LEVEL, phases_of
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.totals.read_totals import counting
from liftsift.tasks.validate.findings import Finding, Limit, none_of

SAMPLE_RATIO_LEVEL, STEP_LEVEL = 0.001, 0.001
MOST_STEPS, MOST_LEVELS = 5, 200


def sample_ratio(engine: Engine, dataset: Dataset) -> Finding | None:
    """Clusters are what was randomised, so where there are any, they are what is counted."""
    spec, cohort, interim = dataset.spec, dataset.cohort, dataset.timeline.look == "interim"
    if not spec.units.variant:
        return None
    plans, test = (
        spec.plans or [dict.fromkeys(cohort.variants, 1.0)],
        sequential_sample_ratio_p if interim else sample_ratio_p,
    )
    splits = [
        (rows, cohort.entries.counts[rows].sum(axis=0).tolist(), [plans[plan].get(name, 0) for name in cohort.variants])
        for plan, rows in cohort.entries.by_plan().items()
    ]
    rows, counts, weights = min(splits, key=lambda split: test(*split[1:]))
    p_value = min(test(counts, weights) * len(plans), 1.0)
    sizes = listing((f"{n:,} in {quoted(name)}" for name, n in zip(cohort.variants, counts, strict=True)), most=10)
    phase = f" in the phase that fits worst, from {_date(dataset, rows.start)}" * (len(splits) > 1)
    message = (
        f"{'Clusters' if cohort.clusters else 'Units'}{phase}: {sizes}, "
        f"against {f'the planned {_split(weights)}' if spec.plans else 'an equal split'} "
        f"({'always-valid ' * interim}{p_statement(p_value)})."
    )
    advice = (
        "Chance does not explain the gap: units are being lost or misassigned, and that biases every metric."
        if spec.plans
        else "If an unequal split was planned, declare it as `allocation`. If not, assignment or logging is broken."
    )
    if p_value < SAMPLE_RATIO_LEVEL:
        planned = np.array(weights, dtype=float)
        advice = " ".join(filter(None, (_onset(dataset, rows, planned), _seat(engine, dataset, rows, planned), advice)))
    limit = Limit(p_value, "critical" if spec.plans else "warning", low=SAMPLE_RATIO_LEVEL)
    return Finding("sample_ratio", sum(cohort.clusters or cohort.units), [limit], message, advice)


def _onset(dataset: Dataset, rows: slice, weights: Floats) -> str | None:
    counts = dataset.cohort.entries.counts[rows]
    if not dataset.spec.units.time:
        return None
    if (stretch := worst_stretch(counts, weights)) is None:
        return f"The gap is not confined to some days: it began with the first, {_date(dataset, rows.start)}."
    until = f" and lasted through {_date(dataset, rows.start + stretch.stop - 1)}" * (stretch.stop < len(counts))
    return f"The gap began on {_date(dataset, rows.start + stretch.start)}{until}. The other days fit."


def _seat(engine: Engine, dataset: Dataset, rows: slice, weights: Floats) -> str | None:
    """The level of a segment, or of another category, without which the split fits."""
    table, cohort, found = dataset.units, dataset.cohort, []
    columns = {**{name: table.extras[name] for name in table.watched.categories}, **table.labels}
    size = "count(DISTINCT cluster)" if cohort.clusters else counting(dataset)
    edges = [*cohort.entries.first, dataset.timeline.cutoff]
    during = f"moment >= {edges[rows.start]} AND moment < {edges[rows.stop]}" if dataset.spec.phases else "TRUE"
    for name, column in columns.items():
        query = exp.select(column, "variant", size).from_("assigned").where("NOT mixed", during).group_by("1", "2")
        cells = {(level, variant): n for level, variant, n in engine.rows(query.limit(MOST_LEVELS * len(weights)))}
        levels = sorted({level for level, _ in cells}, key=str)
        counts = np.array([[cells.get((level, variant), 0) for variant in cohort.variants] for level in levels])
        misfits = deviance(counts, np.maximum(weights / weights.sum(), 1e-9))
        worst = counts[misfits.argmax()]
        if len(levels) < MOST_LEVELS and stands_apart(worst, counts.sum(axis=0) - worst, weights):
            found.append((round(misfits.max(), 6), name, levels[misfits.argmax()], _split(worst)))
    if not found:
        return f"No one value of {listing(map(quoted, columns), joiner='or')} accounts for it." if columns else None
    _, name, level, split = max(found, key=lambda each: each[:2])
    value = "missing" if level is None else quoted(level)
    return f"It is concentrated where {quoted(name)} is {value}, at {split}. The rest fit."


def allocation_change(engine: Engine, dataset: Dataset) -> Finding | None:
    entries, variants = dataset.cohort.entries, dataset.cohort.variants
    if len(entries.counts) < 2 or len(variants) < 2:
        return None
    phases = phases_of(entries)
    if phases.p_value >= CHANGE_LEVEL:
        declared = f"Effects are estimated within each of the {len(phases)} phases, in which the shares are steady."
        message = declared if len(phases) > 1 else "The variants' shares do not depend on the day of entry."
        return Finding("allocation_change", 0, [none_of(0)], message)
    planned = [rows.start for rows in entries.by_plan().values()]
    found = [rows.start + row for rows in entries.by_plan().values() for row in steps(entries.counts[rows], STEP_LEVEL)]
    starts = sorted([*planned, *found])
    splits = {_date(dataset, a): entries.counts[a:b].sum(axis=0) for a, b in pairwise([*starts, len(entries.counts)])}
    if not found:
        course = f"vary from day to day, from {_date(dataset, 0)} to {_date(dataset, -1)}"
    else:
        course = "were " + listing((f"{_split(each)} from {day}" for day, each in splits.items()), most=MOST_STEPS)
    message = (
        f"The shares of {' / '.join(map(quoted, variants))} {course} ({p_statement(phases.p_value)}). "
        "Taken whole, the variants hold units from different days, so they are compared within each day of entry."
    )
    stated = [
        {"start": day, "allocation": dict(zip(variants, _weights(each), strict=True))} for day, each in splits.items()
    ]
    mends = [Mend((), "phases", stated, guess=True)] * (0 < len(found) < MOST_STEPS)
    example = f", as in {told(mends)}" if mends and len(variants) * len(stated) <= 12 else " as `phases`"
    advice = f"If that was planned, declare the planned shares{example}. If not, find out which units were lost."
    return Finding("allocation_change", max(len(found), 1), [none_of(1)], message, advice, mends)


def _date(dataset: Dataset, row: int) -> str:
    return str(dataset.timeline.date(int(dataset.cohort.entries.day[row])))


def _split(weights: Ints | list[float]) -> str:
    return " / ".join(percent(weight / sum(weights)) for weight in weights)


def _weights(counts: Ints) -> list[int]:
    """In percent: the multiples of five that fit, as plans mostly are, or else the nearest whole ones."""
    rough, fine = (np.maximum(np.round(100 * counts / counts.sum() / step) * step, counts > 0) for step in (5, 1))
    return [
        int(each) for each in (rough if sample_ratio_p(counts.tolist(), rough.tolist()) > SAMPLE_RATIO_LEVEL else fine)
    ]
