"""Checks on what the sources hold."""

import re

from liftsift.engine import Engine
from liftsift.formatting import counted, listing, percent, quoted
from liftsift.spec import UNITS, Spec
from liftsift.spec.fixes import Mend, told
from liftsift.stats.diagnostics.srm_and_balance import sample_ratio_p
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.values.filter_warnings import Slip
from liftsift.tasks.validate.assignment.sample_ratio import SAMPLE_RATIO_LEVEL
from liftsift.tasks.validate.findings import Finding, Suspicion, none_of

# An id with this many times the rows of the busiest ordinary one is shared.
CROWD = 10


def columns(engine: Engine, dataset: Dataset) -> Finding:
    """Ingest has already refused a missing column or an unreadable value. This shows how the rest was read."""
    sentences = []
    for name, table in dataset.tables.items():
        if table.span:
            passing = ", that pass its `where`" * bool(dataset.spec.sources[name].where)
            facts = [f"{counted(table.rows, 'row')} in the time that the readout needs{passing}"]
        else:
            facts = [counted(table.input.rows, "row")]
            source = dataset.spec.sources[name]
            kept = "are kept" if source.unique or source.experiment else "pass its `where`"
            facts += [f"of which {table.rows:,} {kept}"] * (table.rows < table.input.rows)
        if table.times and table.rows:
            facts.append(f"with {quoted(dataset.spec.sources[name].time)} read as {table.times}")
        if table.categories:
            facts.append(f"with {listing(map(quoted, table.categories))} read as categories")
        sentences.append(f"{quoted(name)} has {', '.join(facts)}.")
        sentences += table.notes.sentences(quoted(name))
        if table.unwanted:
            sentences.append(f"`without` leaves out {counted(dataset.cohort.eligible.unwanted, 'unit')}.")
    empty = sum(not table.rows for table in dataset.tables.values())
    doubts = empty + sum(len(table.notes.doubts) for table in dataset.tables.values())
    message = " ".join(["Every column is present and readable.", *sentences])
    return Finding("columns", doubts, [none_of(doubts)], message, "An empty log makes its metrics zero." * bool(empty))


def missing_ids(engine: Engine, dataset: Dataset) -> Finding:
    parts, total = [], 0
    for name, table in dataset.tables.items():
        if count := table.counts.incomplete:
            empty = listing((quoted(column) for column, found in table.counts.absent.items() if found), joiner="or")
            words = f", which {listing(map(quoted, table.non_ids), joiner='or')} is not" * bool(table.non_ids)
            parts.append(
                f"{counted(count, 'row')} of {quoted(name)} ({percent(count / table.rows)}) with no {empty}{words}"
            )
            total += count
    message = (
        f"Left out: {listing(parts)}." if parts else "Every row has its id, variant and time, where these are used."
    )
    if not (shared := _shared_ids(engine, dataset)):
        return Finding("missing_ids", total, [none_of(total)], message)
    ids, mends = (
        listing(map(quoted, shared)),
        [Mend.of_null_values(dataset.spec, UNITS, {str(dataset.spec.units.id): [*shared]})],
    )
    crowd = f"The id {ids} has {counted(sum(shared.values()), 'row')}, so it may stand for many units."
    advice, suspicion = f"If so, set {told(mends)}.", Suspicion(f"the id {ids} may stand for many units")
    return Finding(
        "missing_ids",
        total + sum(shared.values()),
        [none_of(1)],
        f"{message} {crowd}" if parts else crowd,
        advice,
        mends,
        suspicion,
    )


def _shared_ids(engine: Engine, dataset: Dataset) -> dict[str, int]:
    """Ids such as 0, −1 or "guest", which could be real but for their many rows."""
    if not (dataset.cohort.regrouped and dataset.spec.units.id):
        return {}
    busiest = dict(engine.rows("SELECT id, exposures FROM assigned WHERE exposures > 1 ORDER BY 2 DESC, 1 LIMIT 5"))
    odd = {name for name in list(busiest)[:-1] or busiest if re.fullmatch(r"-?(\w)(-?\1)*|\D+", name)}
    usual = max((rows for name, rows in busiest.items() if name not in odd), default=2)
    return {name: rows for name, rows in busiest.items() if name in odd and rows >= CROWD * usual}


def missing_values(dataset: Dataset, aggregates: Aggregates) -> Finding:
    """Gaps that the spec has not already accounted for, by `missing: zero`, earn a warning."""
    sentences, total, unexpected = [], 0, 0
    for source, table in dataset.tables.items():
        metrics = {name: metric for name, metric in dataset.spec.metrics_on(source).items() if metric.reads_numbers}
        for name, metric in metrics.items():
            missing = (
                aggregates.gaps.get(name, [])
                if source == dataset.spec.main_source
                else [table.counts.gaps[str(metric.column), metric.where]]
            )
            if not (count := sum(missing)):
                continue
            total, unexpected = total + count, unexpected + (0 if metric.missing == "zero" else count)
            if source != dataset.spec.main_source:
                sentences.append(f"{quoted(name)} skips {counted(count, 'event')} with no {quoted(metric.column)}.")
            elif not metric.drops_missing:
                sentences.append(f"{quoted(name)} counts {counted(count, 'unit')} with no value as zero.")
            else:
                sentences.append(
                    f"{quoted(name)} leaves out {counted(count, 'unit')} with no value{_tilt(dataset, missing)}."
                )
    return Finding(
        "missing_values", total, [none_of(unexpected)], " ".join(sentences) or "No metric has missing values."
    )


def _tilt(dataset: Dataset, missing: list[int]) -> str:
    units = dataset.cohort.units
    if sample_ratio_p(missing, units) >= SAMPLE_RATIO_LEVEL:
        return ""
    shares = [count / size for count, size in zip(missing, units, strict=True) if size]
    return f", from {percent(min(shares))} of one variant to {percent(max(shares))} of another, which can bias it"


def filters(engine: Engine, dataset: Dataset) -> Finding | None:
    misses = list(dict.fromkeys(miss for table in dataset.tables.values() for miss in table.near_misses))
    slips = [(name, slip) for name, table in dataset.tables.items() for slip in table.slips]
    if not (misses or slips or any(table.filters for table in dataset.tables.values())):
        return None
    idle = [quoted(where) for table in dataset.tables.values() for where in table.counts.idle]
    sentences = [f"No row passes {listing(idle, joiner='or')}."] * bool(idle)
    sentences += [f"A filter misses {listing(misses)} by its case alone."] * bool(misses)
    advice = ["Check the spelling and case of the values."] * bool(sentences)
    mends = [mend for source, slip in slips for mend in _mends(dataset.spec, source, slip)]
    advice += [f"If that is not meant, set {told(mends)}."] * bool(mends)
    message = (
        " ".join([*sentences, *(slip.told for _, slip in slips)]) or "Every metric's filter lets some rows through."
    )
    on_metrics = [mend.path[1] for mend in mends] if all(mend.path[0] == "metrics" for mend in mends) else None
    suspicion = Suspicion("a filter may not keep the rows that it is meant to", on_metrics) if mends else None
    count = len(idle) + len(misses) + len(slips)
    return Finding("filters", count, [none_of(count)], message, " ".join(advice), mends, suspicion)


def _mends(spec: Spec, source: str, slip: Slip) -> list[Mend]:
    if spec.sources[source].where == slip.where:
        return [Mend.of_source(source, slip.key, slip.mend)]
    return [
        Mend(("metrics", name), slip.key, slip.mend)
        for name, each in spec.metrics_on(source).items()
        if each.where == slip.where
    ]
