"""The check that a table of totals (pre-aggregated data) counts each unit once, and that its counts are counts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from liftsift.engine import Engine
from liftsift.formatting import format_number, pluralize, quote
from liftsift.spec import Metric, Spec
from liftsift.stats.diagnostics.overdispersion import Overdispersion, measure_overdispersion
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.ingest.totals.detect_totals import RATE, STANDARD_ERROR, holds_days
from liftsift.tasks.ingest.totals.read_totals import MIN_PROPORTION_OF_PEAK, Totals
from liftsift.tasks.ingest.totals.validate_rows import Rows
from liftsift.tasks.validate.findings import Finding, PossibleBias, must_be_zero
from liftsift.tasks.validate.wording import inflect, label_names

# Daily counts that never fall, and grow by this factor, look like running totals. Over only three days that could
# happen by chance, so more growth is required.
MIN_GROWTH = 1.5
MIN_GROWTH_OVER_THREE_DAYS = 2.0
# Two rows with fewer units than this could match by chance.
MIN_UNITS_TO_MATCH = 30
MIN_GROUPS_WITH_SUBTOTAL, MAX_DECIMALS = 0.6, 6
# Totals are overdispersed if their variance is this many times the expected one, at this significance level.
MIN_OVERDISPERSION, OVERDISPERSION_ALPHA = 3, 1e-5


@dataclass(frozen=True)
class _Problem:
    """A sign that the totals are misread, in complete sentences: what may be wrong, what was seen and what to do."""

    cause: str
    evidence: str
    advice: str


def check_totals(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check a table of totals for units that are counted twice, and for columns that are not what the spec says."""
    if not isinstance(dataset, Totals):
        return None
    problems = _find_problems(dataset)
    overview = " ".join(_describe_totals(dataset))
    if not problems and (swinging := _check_overdispersion(dataset, overview)):
        return swinging
    if not problems:
        return Finding("totals", len(dataset.grand_total_rows), [must_be_zero(0)], overview)
    message = " ".join(problem.evidence for problem in problems)
    advice = " ".join([*(problem.advice for problem in problems), overview])
    possible_bias = PossibleBias.from_misread_rows(problems[0].cause, problems[0].advice)
    return Finding("totals", len(problems), [must_be_zero(len(problems))], message, advice, possible_bias=possible_bias)


def _check_overdispersion(dataset: Totals, overview: str) -> Finding | None:
    """Warn if the difference between variants swings from day to day far more than independent units allow."""
    found: dict[str, Overdispersion] = {}
    for name, sums in dataset.sums.items() if not dataset.rows.source.cumulative else ():
        by_day = np.array([sums.over(slice(day, day + 1)) for day in range(len(dataset.times))]).swapaxes(0, 1)
        for arm in range(1, len(dataset.cohort.variants)):
            own = measure_overdispersion(*by_day[:, :, [0, arm]])
            if own and own.p_value < OVERDISPERSION_ALPHA and own.factor > MIN_OVERDISPERSION:
                found[name] = max(own, found.get(name, own))
    if not found:
        return None
    worst = max(found.values())
    cause = (
        f"The difference between the variants in the {label_names('metric', found)} varies over time with up to "
        f"{format_number(worst.factor, digits=2)} times the variance that chance allows, "
        "so the units may not be independent."
    )
    advice = (
        "The confidence intervals are then too narrow. Provide a row for each unit that was randomised, if you can."
    )
    bias = PossibleBias(
        cause, list(found), standard_errors=worst.extra_standard_errors(dataset.spec.fdr.alpha), advice=advice
    )
    return Finding("totals", len(found), [must_be_zero(len(found))], cause, f"{advice} {overview}", possible_bias=bias)


def _find_problems(dataset: Totals) -> list[_Problem]:
    """Return one problem for each cause, looking separately at the rows that each metric's filter selects."""
    spec, rows = dataset.spec, dataset.rows
    problems: list[_Problem | None] = []
    for where in dict.fromkeys(metric.where for metric in spec.metrics.values()):
        selected = rows.passing(where)
        problems += [_find_running_totals(selected), _find_total_row(spec, selected), _find_repeated_units(selected)]
    problems += [_find_fallen_total(rows.passing(metric.where), metric) for metric in spec.metrics.values()]
    problems += [*_find_misnamed_columns(spec, rows), _find_ramp_in_running_totals(dataset)]
    return list({problem.cause: problem for problem in problems if problem}.values())


def _describe_totals(dataset: Totals) -> Iterator[str]:
    """Yield sentences on how the table was read, and on what totals cannot show."""
    spec, rows, total_rows = dataset.spec, dataset.rows, dataset.grand_total_rows
    kind = "running totals" if rows.source.cumulative else "totals"
    units = pluralize(sum(dataset.cohort.arm_sizes), "unit")
    yield f"The table has {pluralize(len(rows.keys), 'row')} of {kind}, covering {units}."
    if total_rows:
        yield f"The analysis leaves out {pluralize(len(total_rows), 'subtotal row')}, for example {total_rows[0]}."
    if not rows.source.cumulative and len(rows.keys) > len(dataset.cohort.variants):
        yield "The rows are added up, so make sure that no unit, such as a returning visitor, is counted in two rows."
    if not all(sums.is_proportion for sums in dataset.sums.values()):
        yield "Outliers cannot be checked, because totals do not show each unit's value."
    families = {spec.family(name) for name in spec.metrics}
    if dataset.timeline.look == "final" and any(spec.correction(family) != spec.fdr.method for family in families):
        yield (
            "Totals do not show how metrics are correlated, so a stricter correction for testing several metrics is "
            "used (Benjamini-Yekutieli, or BY), which is valid for any correlation."
        )


def _find_running_totals(rows: Rows) -> _Problem | None:
    """Look for unit counts that only ever rise by day, in every variant, where the spec omits `cumulative`."""
    source = rows.source
    day_column = source.time or next(
        (name for name in rows.labels.columns if holds_days(name, rows.labels[name])), None
    )
    if source.cumulative is not None or day_column is None or rows.keys.empty:
        return None
    days = rows.keys["time_us"] if source.time else rows.labels[day_column]
    for _, units in rows.units.groupby(rows.keys["variant"]):
        daily = units.groupby(days[units.index], sort=bool(source.time)).sum()
        # With no `time`, a file may list its newest day first.
        if not source.time and not daily.is_monotonic_increasing:
            daily = daily.iloc[::-1]
        daily = daily[daily > 0]
        min_growth = MIN_GROWTH if len(daily) > 3 else MIN_GROWTH_OVER_THREE_DAYS
        if len(daily) < 3 or not daily.is_monotonic_increasing or daily.iloc[-1] < min_growth * daily.iloc[0]:
            return None
    keys = "`cumulative: true`" if source.time else f"`time: {day_column}` and `cumulative: true`"
    return _Problem(
        "The rows may be running totals, which count each unit many times.",
        f"In every variant, the column {quote(source.units)} only ever rises with {quote(day_column)}, "
        "as a running total does.",
        f"Under `totals`, set {keys} if the rows are running totals, "
        "or `cumulative: false` if each row counts different units.",
    )


def _find_fallen_total(rows: Rows, metric: Metric) -> _Problem | None:
    """Look for a running total that rose, then dropped at once and stayed low, as if it were missing or for one day.

    A count may well fall gradually or from the start, as that of users who are still subscribed does.
    """
    if not rows.source.cumulative:
        return None
    column, keys = str(metric.column or metric.mean), [rows.keys["variant"], rows.keys["time_us"]]
    # A running mean may fall, so for a mean it is the number of units with a value that must not.
    counts = rows.numbers[column] if metric.column else rows.units.where(rows.numbers[column].notna())
    counts = counts.where(rows.units > 0).dropna() if metric.drops_missing else counts.fillna(0)[rows.units > 0]
    by_variant = counts.groupby(keys).sum().groupby(level=0)
    if not (fallen := [totals.index[-1] for _, totals in by_variant if _drops_from_peak(totals.to_numpy())]):
        return None
    variant, last_time = fallen[0]
    has_fallen = (rows.keys["variant"] == variant) & (rows.keys["time_us"] == last_time)
    return _Problem(
        "The last of the running totals may be incomplete.",
        f"The column {quote(column)} is empty, or far lower than at an earlier time, {rows.first(has_fallen)}.",
        "Correct that row, or leave out its day with `end` or --as-of.",
    )


def _drops_from_peak(totals: np.ndarray) -> bool:
    """Return whether a series rises to a peak, drops from it in one step, and ends well below it."""
    peak, before, after = totals.max(), totals[:-1], totals[1:]
    is_drop = (after < MIN_PROPORTION_OF_PEAK * before) & (before - after > 2 * np.sqrt(before))
    return bool(totals[0] < peak and (is_drop & (before == peak)).any() and totals[-1] < MIN_PROPORTION_OF_PEAK * peak)


def _find_total_row(spec: Spec, rows: Rows) -> _Problem | None:
    """Look for an unlabelled total row in every variant, or a subtotal for each of its days or categories.

    Such a row doubles its group's sums, so it holds exactly half of its units and of its successes.
    """
    columns = {rows.source.units, *(metric.column for metric in spec.metrics.values() if metric.column)}
    counts, variant = rows.numbers[list(columns)].fillna(0), rows.keys["variant"]
    means = rows.numbers[list({metric.mean for metric in spec.metrics.values() if metric.mean})]
    sums = means.mul(rows.units, axis=0).fillna(0)
    splits = [rows.keys["time_us"], *(labels for _, labels in rows.labels.items())]
    groupings = [[variant], *([variant, split] for split in splits if split.notna().any())]
    for keys in groupings if not rows.source.cumulative else ():
        is_half = (2 * counts == counts.groupby(keys).transform("sum")).all(axis=1)
        if keys[1:] and not means.empty:  # Fixed quotas can match in their units alone.
            errors = (2 * sums - sums.groupby(keys).transform("sum")).abs().div(rows.units, axis=0)
            is_half &= (errors <= means.apply(_rounding_step)).all(axis=1)
        is_total = is_half & (rows.units.groupby(keys).transform("count") > 2) & (rows.units >= MIN_UNITS_TO_MATCH)
        # Some days may be too small to match.
        if is_total.any() and is_total.groupby(keys).any().mean() >= (MIN_GROUPS_WITH_SUBTOTAL if keys[1:] else 1):
            return _Problem(
                "One row may be the total of the others, which counts each unit twice.",
                f"{'For most days or categories' if keys[1:] else 'In every variant'}, "
                f"one row is the sum of the others, for example {rows.first(is_total)}.",
                "Leave out the total rows with a `where` under `totals`.",
            )
    return None


def _rounding_step(numbers: "pd.Series[float]") -> float:
    """Return the step to which a column was rounded, such as 0.01, plus a margin for floating-point error."""
    known = numbers.dropna()
    fitting = (places for places in range(MAX_DECIMALS) if np.allclose(known, known.round(places), rtol=1e-12, atol=0))
    return 1.001 * 10.0 ** -next(fitting, MAX_DECIMALS) + 1e-6 * float(known.abs().max() if len(known) else 0)


def _find_repeated_units(rows: Rows) -> _Problem | None:
    """Look for copies of a row, or for the same units listed again, as in a long table with a row for each metric."""
    keys, units = rows.keys[["variant", "time_us"]], rows.units
    cause = "The same units may be counted in several rows."
    whole_rows = pd.concat([keys, rows.numbers, rows.labels], axis=1, ignore_index=True)
    is_copy = whole_rows.duplicated() & (units >= MIN_UNITS_TO_MATCH)
    if is_copy.any():
        return _Problem(
            cause,
            f"An earlier row is repeated {rows.first(is_copy)}, so its units count twice.",
            "Remove the copied rows.",
        )
    is_count_repeated = pd.concat([keys, units], axis=1).duplicated(keep=False)
    # Batches of equal size can be planned, but they are then round numbers, or the same in every variant.
    if is_count_repeated.all() and units.nunique() > 1 and (units % 10 > 0).any() and units.min() >= MIN_UNITS_TO_MATCH:
        return _Problem(
            cause,
            f"Each variant has several rows with exactly the same count in the column {quote(rows.source.units)}.",
            "If each of those rows is for a different metric, give each metric a `where` that selects its rows.",
        )
    return None


def _find_misnamed_columns(spec: Spec, rows: Rows) -> Iterator[_Problem]:
    """Look for whole percentages that are read as counts, and standard errors that are read as standard deviations.

    The values look alike, so only the columns' names can tell.
    """
    metrics = spec.metrics.values()
    named_like_rates = [metric.column for metric in metrics if metric.column and is_named(metric.column, RATE)]
    if rates := [name for name in dict.fromkeys(named_like_rates) if 0 < rows.numbers[name].max() <= 100]:
        columns, verb = label_names("column", rates), inflect(len(rates), "is", "are")
        yield _Problem(
            f"The {columns} may hold percentages, not counts.",
            f"The {columns} {verb} read as the number of units that converted, but {verb} named like a rate.",
            "Turn a rate into a count under `totals`, as in `columns: {count: round(rate / 100 * units)}` with your "
            "own columns' names. Then set the metric's `column: count`.",
        )
    if errors := [metric.sd for metric in metrics if metric.sd and is_named(metric.sd, STANDARD_ERROR)]:
        columns, verb = label_names("column", errors), inflect(len(errors), "is", "are")
        yield _Problem(
            f"The {columns} may hold standard errors, which would make every confidence interval far too narrow.",
            f"The {columns} {verb} read as a standard deviation, but {verb} named like a standard error.",
            "Turn a standard error into a variance under `totals`, as in `columns: {variance: se * se * units}` with "
            "your own columns' names. Then give the metric `variance: variance` in place of `sd`.",
        )


def _find_ramp_in_running_totals(dataset: Totals) -> _Problem | None:
    """Look for an allocation that changed while the table has only running totals, which mix the ramp phases."""
    if not (dataset.rows.source.cumulative and len(phases_of(dataset.cohort.entries)) > 1):
        return None
    return _Problem(
        "Running totals do not show whether a later outcome came from a unit that entered before or after the traffic "
        "split changed.",
        "The traffic split changed during the experiment, "
        "and everything that the running totals gained in a ramp phase "
        "is credited to the units that entered in that phase.",
        "Provide totals by the day on which units entered the experiment.",
    )
