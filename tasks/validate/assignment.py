"""Checks on how units were assigned to variants."""

from sqlglot import exp

from liftsift.engine import Engine
from liftsift.formats import counted, listing, p_statement, percent, quoted
from liftsift.spec import UNITS
from liftsift.stats.testing.balance import sample_ratio_p, sequential_sample_ratio_p
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, Limit, none_of

SAMPLE_RATIO_LEVEL = 0.001
MOST_MIXED_SHARE = 0.1


def sample_ratio(engine: Engine, dataset: Dataset) -> Finding | None:
    """Clusters are what was randomised, so where there are any, they are what is counted."""
    if not dataset.spec.units.variant:
        return None
    cohort, allocation = dataset.cohort, dataset.spec.allocation
    counts = cohort.clusters or cohort.units
    weights = [allocation[name] if allocation else 1.0 for name in cohort.variants]
    interim = dataset.timeline.look == "interim"
    p_value = (sequential_sample_ratio_p if interim else sample_ratio_p)(counts, weights)
    sizes = listing(
        (f"{count:,} in {quoted(name)}" for name, count in zip(cohort.variants, counts, strict=True)), most=10
    )
    planned = " / ".join(percent(weight / sum(weights)) for weight in weights)
    message = (
        f"{'Clusters' if cohort.clusters else 'Units'}: {sizes}, "
        f"against {f'the planned {planned}' if allocation else 'an equal split'} "
        f"({'always-valid ' * interim}{p_statement(p_value)})."
    )
    advice = (
        "Chance does not explain the gap: units are being lost or misassigned, and that biases every metric."
        if allocation
        else "If an unequal split was planned, declare it as `allocation`. If not, assignment or logging is broken."
    )
    limit = Limit(p_value, "critical" if allocation else "warning", low=SAMPLE_RATIO_LEVEL)
    return Finding("sample_ratio", sum(counts), [limit], message, advice)


def multiple_variants(engine: Engine, dataset: Dataset) -> Finding:
    query = "SELECT count(*), count(*) FILTER (WHERE mixed), count(*) FILTER (WHERE wandered) FROM assigned"
    total, mixed, wandered = engine.row(query) if dataset.cohort.regrouped else (1, 0, 0)
    limits = [none_of(mixed), Limit(mixed / total, "critical", high=MOST_MIXED_SHARE)]
    if not mixed:
        return Finding("multiple_variants", 0, limits, "No unit was seen in more than one variant.")
    cause = (
        "seen in more than one variant" if mixed == wandered else "in more than one variant, or in a cluster that is"
    )
    message = f"Left out: {counted(mixed, 'unit')} ({percent(mixed / total)}) {cause}."
    advice = (
        "Check that assignment is stable for each unit."
        if mixed == wandered
        else "`cluster` must name what was randomised, so that all of a cluster's units share a variant."
    )
    return Finding("multiple_variants", mixed, limits, message, advice)


def unknown_variants(engine: Engine, dataset: Dataset) -> Finding | None:
    if dataset.spec.allocation is None or not dataset.spec.units.variant:
        return None
    query = (
        exp.select("variant", "count(*)").from_("assigned").where("NOT mixed").group_by("variant").order_by("variant")
    )
    unknown = {name: count for name, count in engine.rows(query) if name not in dataset.spec.allocation}
    count = sum(unknown.values())
    message = (
        f"Left out: {counted(count, 'unit')} in {listing(map(quoted, unknown))}, which `allocation` does not name."
        if unknown
        else "Every unit is in a variant that `allocation` names."
    )
    return Finding("unknown_variants", count, [none_of(count)], message)


def variant_names(engine: Engine, dataset: Dataset) -> Finding | None:
    if not (spellings := dataset.cohort.spellings):
        return None
    merged = sum(len(written) for written in spellings.values() if len(written) > 1)
    sentences = [f"Read {listing(map(quoted, written))} as {quoted(name)}." for name, written in spellings.items()]
    advice = "If they are different variants, name each in `allocation`."
    return Finding("variant_names", merged, [none_of(merged)], " ".join(sentences), advice)


def duplicate_units(engine: Engine, dataset: Dataset) -> Finding | None:
    """Repeats are normal in a log of exposures, and suspect in a table that holds each unit's outcomes."""
    if not dataset.spec.units.id:
        return None
    query = """SELECT coalesce(sum(exposures - 1), 0), count(*) FILTER (WHERE conflicting),
                      min(id) FILTER (WHERE conflicting)
               FROM assigned WHERE NOT mixed"""
    repeats, conflicts, example = engine.row(query) if dataset.cohort.regrouped else (0, 0, None)
    limits = [none_of(conflicts, "critical"), none_of(repeats if dataset.spec.metrics_on(UNITS) else 0)]
    message = f"{counted(repeats, 'row')} repeated a unit. Each unit counts once, by its first exposure."
    advice = ""
    if conflicts:
        message += f" For {counted(conflicts, 'unit')}, such as {quoted(example)}, the first rows disagree on a metric."
        advice = "If rows are sessions or orders, list the table under `events`, or use `cluster` in place of `id`."
    return Finding("duplicate_units", repeats, limits, message if repeats else "No unit has more than one row.", advice)
