"""The check that each unit of a table of totals is counted once, and that its counts are counts."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from liftsift.engine import Engine
from liftsift.formatting import counted, listing, quoted
from liftsift.spec import Spec
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.column_name_hints import is_named
from liftsift.tasks.ingest.totals.detect_totals import RATE, STANDARD_ERROR, holds_days
from liftsift.tasks.ingest.totals.read_totals import Totals
from liftsift.tasks.ingest.totals.validate_rows import Rows
from liftsift.tasks.validate.findings import Finding, Suspicion, none_of

# Totals that never fall, and grow by this much, are taken for running ones. Three days could do that by chance.
GROWTH, GROWTH_IN_THREE = 1.5, 2.0
# Fewer units than this could be the same in two rows by chance.
MANY = 30


@dataclass(frozen=True)
class _Fault:
    """The `cause` follows "because". `seen` and `mend` are sentences, the last with no full stop."""

    cause: str
    seen: str
    mend: str


def totals(engine: Engine, dataset: Dataset) -> Finding | None:
    if not isinstance(dataset, Totals):
        return None
    spec, rows = dataset.spec, dataset.rows
    parts = [rows.passing(where) for where in dict.fromkeys(metric.where for metric in spec.metrics.values())]
    found = (fault for own in parts for look in (_running, _unlabelled_total, _repeated) if (fault := look(spec, own)))
    faults = list({each.cause: each for each in (*found, *_misnamed(spec, rows), *_phased(dataset))}.values())
    message = " ".join([*(each.seen for each in faults), *_facts(dataset)])
    if not faults:
        return Finding("totals", len(dataset.set_aside), [none_of(0)], message)
    advice, suspicion = (
        " ".join(f"{each.mend}." for each in faults),
        Suspicion.of_any_verdict(faults[0].cause, faults[0].mend),
    )
    return Finding("totals", len(faults), [none_of(len(faults))], message, advice, suspicion=suspicion)


def _facts(dataset: Totals) -> Iterator[str]:
    spec, rows, aside = dataset.spec, dataset.rows, dataset.set_aside
    kind = "running totals" if rows.source.cumulative else "totals"
    yield f"{counted(len(rows.keys), 'row')} of {kind} stand for {counted(sum(dataset.cohort.units), 'unit')}."
    if aside:
        yield f"Left out: {counted(len(aside), 'row')} with the total of others, the first {aside[0]}."
    if not rows.source.cumulative and len(rows.keys) > len(dataset.cohort.variants):
        yield "Rows are added up, so no unit may count in two, as one that comes back on another day could."
    if not all(each.is_share for each in dataset.sums.values()):
        yield "A mean's outliers cannot be seen in totals."
    families = {spec.family(name) for name in spec.metrics}
    if dataset.timeline.look == "final" and any(spec.correction(each) != spec.fdr.method for each in families):
        yield (
            "Totals do not tell how metrics move together, so a family of several is corrected by "
            "Benjamini and Yekutieli's procedure (BY), which holds whatever their correlation."
        )


def _running(spec: Spec, rows: Rows) -> _Fault | None:
    source = rows.source
    day = source.time or next((name for name in rows.labels.columns if holds_days(name, rows.labels[name])), None)
    if source.cumulative is not None or day is None or rows.keys.empty:
        return None
    order = rows.keys["moment"] if source.time else rows.labels[day]
    for _, units in rows.units.groupby(rows.keys["variant"]):
        days = units.groupby(order[units.index], sort=bool(source.time)).sum()
        # With no `time`, a file may list its newest day first.
        days = days if source.time or days.is_monotonic_increasing else days.iloc[::-1]
        days = days[days > 0]
        least = GROWTH if len(days) > 3 else GROWTH_IN_THREE
        if len(days) < 3 or not days.is_monotonic_increasing or days.iloc[-1] < least * days.iloc[0]:
            return None
    keys = "`cumulative: true`" if source.time else f"`time: {day}` and `cumulative: true`"
    return _Fault(
        "the rows may be running totals, which count each unit many times",
        f"In every variant {quoted(source.units)} only ever rises with {quoted(day)}, as a running total does.",
        f"Under `totals`, set {keys} if it is one, and `cumulative: false` if each row has only its own units",
    )


def _unlabelled_total(spec: Spec, rows: Rows) -> _Fault | None:
    """One row in each variant has half of its units, and half of its successes."""
    counts = rows.numbers[list({rows.source.units, *(each.column for each in spec.metrics.values() if each.column)})]
    variant, by_variant = rows.keys["variant"], counts.fillna(0).groupby(rows.keys["variant"])
    is_half = (2 * counts.fillna(0) == by_variant.transform("sum")).all(axis=1)
    is_total = is_half & (rows.units.groupby(variant).transform("count") > 2) & (rows.units >= MANY)
    if rows.source.cumulative or not is_total.any() or not is_total.groupby(variant).any().all():
        return None
    return _Fault(
        "a row may be the total of the others, which counts each unit twice",
        f"In every variant one row is the sum of the others, the first {rows.first(is_total)}.",
        "Leave those out with a `where` under `totals`",
    )


def _repeated(spec: Spec, rows: Rows) -> _Fault | None:
    """Copies of a row, or the same units listed again, as they are for each metric of a long table."""
    keys, units = rows.keys[["variant", "moment"]], rows.units
    copies = pd.concat([keys, rows.numbers, rows.labels], axis=1, ignore_index=True).duplicated() & (units >= MANY)
    again = pd.concat([keys, units], axis=1).duplicated(keep=False)
    # Equal batches are planned, and are round numbers or the same in every variant.
    if not copies.any() and not (
        again.all() and units.nunique() > 1 and (units % 10 > 0).any() and units.min() >= MANY
    ):
        return None
    if copies.any():
        seen, mend = f"The row {rows.first(copies)} is a copy of an earlier one.", "Remove the copies"
    else:
        seen = f"Each variant has several rows with the very same {quoted(rows.source.units)}."
        mend = "If each row is of another metric, choose a metric's rows with its `where`"
    return _Fault("the same units may be counted in several rows", seen, mend)


def _misnamed(spec: Spec, rows: Rows) -> Iterator[_Fault]:
    """Whole percentages pass for counts, and a standard error for a deviation. Only their names tell."""
    metrics = spec.metrics.values()
    named = [each.column for each in metrics if each.column and is_named(each.column, RATE)]
    if rates := [quoted(name) for name in dict.fromkeys(named) if 0 < rows.numbers[name].max() <= 100]:
        yield _Fault(
            f"{listing(rates)} may hold percentages, not counts",
            f"{listing(rates)} is read as the number of units that succeeded, but is named like a rate.",
            "For a rate, make a count under `totals`, as with `columns: {count: round(rate / 100 * units)}`",
        )
    if errors := [quoted(each.sd) for each in metrics if each.sd and is_named(each.sd, STANDARD_ERROR)]:
        yield _Fault(
            f"{listing(errors)} may hold standard errors, which would make every interval far too narrow",
            f"{listing(errors)} is read as the units' standard deviation, but is named like a standard error.",
            "For one, make a `variance` under `totals`, as with `columns: {variance: se * se * units}`",
        )


def _phased(dataset: Totals) -> Iterator[_Fault]:
    if dataset.rows.source.cumulative and len(phases_of(dataset.cohort.entries)) > 1:
        yield _Fault(
            "running totals do not tell in which phase the units behind a later outcome entered",
            "The variants' shares changed, and what the running totals gained in a phase is put down to its new units.",
            "Give totals by each unit's day of entry",
        )
