"""Checks on what the sources hold."""

from liftsift.engine import Engine
from liftsift.formats import counted, listing, percent, quoted
from liftsift.spec import UNITS
from liftsift.stats.testing.balance import sample_ratio_p
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.assignment import SAMPLE_RATIO_LEVEL
from liftsift.tasks.validate.findings import Finding, none_of


def columns(engine: Engine, dataset: Dataset) -> Finding:
    """Ingest has already refused a missing column or an unreadable value. This shows how the rest was read."""
    sentences = []
    for name, table in dataset.tables.items():
        if table.name != table.whole:
            passing = ", that pass its `where`" * bool(dataset.spec.sources[name].where)
            facts = [f"{counted(table.rows, 'row')} in the time that the readout needs{passing}"]
        else:
            facts = [counted(table.input.rows, "row")]
            facts += [f"of which {table.rows:,} pass its `where`"] * (table.rows < table.input.rows)
        if table.times and table.rows:
            facts.append(f"with {quoted(dataset.spec.sources[name].time)} read as {table.times}")
        if table.categories:
            facts.append(f"with {listing(map(quoted, table.categories))} read as categories")
        sentences.append(f"{quoted(name)} has {', '.join(facts)}.")
        sentences += table.notes.sentences(quoted(name))
    empty = sum(not table.rows for table in dataset.tables.values())
    doubts = empty + sum(len(table.notes.doubts) for table in dataset.tables.values())
    message = " ".join(["Every column is present and readable.", *sentences])
    return Finding("columns", doubts, [none_of(doubts)], message, "An empty log makes its metrics zero." * bool(empty))


def missing_ids(engine: Engine, dataset: Dataset) -> Finding:
    parts, total = [], 0
    for name, table in dataset.tables.items():
        if count := table.counts.incomplete:
            empty = listing((quoted(column) for column, found in table.counts.absent.items() if found), joiner="or")
            parts.append(f"{counted(count, 'row')} of {quoted(name)} ({percent(count / table.rows)}) with no {empty}")
            total += count
    message = (
        f"Left out: {listing(parts)}." if parts else "Every row has its id, variant and time, where these are used."
    )
    return Finding("missing_ids", total, [none_of(total)], message)


def missing_values(dataset: Dataset, aggregates: Aggregates) -> Finding:
    """Gaps that the spec has not already accounted for, by `missing: zero`, earn a warning."""
    sentences, total, unexpected = [], 0, 0
    for source, table in dataset.tables.items():
        metrics = {name: metric for name, metric in dataset.spec.metrics_on(source).items() if metric.reads_numbers}
        for name, metric in metrics.items():
            missing = (
                aggregates.gaps.get(name, [])
                if source == UNITS
                else [table.counts.gaps[str(metric.column), metric.where]]
            )
            if not (count := sum(missing)):
                continue
            total, unexpected = total + count, unexpected + (0 if metric.missing == "zero" else count)
            if source != UNITS:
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
    if not misses and not any(table.filters for table in dataset.tables.values()):
        return None
    idle = [quoted(where) for table in dataset.tables.values() for where in table.counts.idle]
    sentences = [f"No row passes {listing(idle, joiner='or')}."] * bool(idle)
    sentences += [f"A filter misses {listing(misses)} by its case alone."] * bool(misses)
    message, count = " ".join(sentences) or "Every metric's filter lets some rows through.", len(idle) + len(misses)
    return Finding("filters", count, [none_of(count)], message, "Check the spelling and case of the values.")
