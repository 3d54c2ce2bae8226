"""Checks on how units were assigned to variants."""

from liftsift.engine import Engine
from liftsift.formatting import counted, folded, listing, percent, quoted
from liftsift.spec import UNITS
from liftsift.spec.consistency_rules import plan_key
from liftsift.spec.fixes import Mend, told
from liftsift.spec.parsing.where_clause import narrowed
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.column_name_hints import NO_VALUE
from liftsift.tasks.ingest.totals.read_totals import counting
from liftsift.tasks.ingest.units.first_exposure import count_mixed
from liftsift.tasks.validate.findings import Finding, Limit, Suspicion, none_of

MOST_MIXED_SHARE = 0.1


def multiple_variants(engine: Engine, dataset: Dataset) -> Finding:
    total, mixed, wandered = count_mixed(engine) if dataset.cohort.regrouped else (1, 0, 0)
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
    spec, premature = dataset.spec, dataset.cohort.premature
    if not (spec.plans or premature) or not spec.units.variant:
        return None
    query = f"SELECT variant, {counting(dataset)} FROM assigned WHERE NOT mixed GROUP BY variant ORDER BY variant"
    unknown = {name: count for name, count in engine.rows(query) if spec.plans and name not in spec.planned}
    count, key = sum(unknown.values()), plan_key(spec)
    sentences = [
        f"Left out: {counted(count, 'unit')} in {listing(map(quoted, unknown))}, which `{key}` does not name."
    ] * bool(count)
    sentences += [
        f"Passed over: {counted(rows, 'row')} in {quoted(name)}, which is logged before a unit is assigned. "
        "Units count from their first row in a variant."
        for name, rows in premature.items()
    ]
    mends = (
        [Mend.of_source(UNITS, "where", narrowed(spec.units.where, spec.units.variant, *premature, among=False))]
        if premature
        else []
    )
    advice = f"To confirm that, set {told(mends)}." * bool(mends)
    message = " ".join(sentences) or f"Every unit is in a variant that `{key}` names."
    return Finding(
        "unknown_variants", count + sum(premature.values()), [none_of(len(sentences))], message, advice, mends
    )


def variant_names(engine: Engine, dataset: Dataset) -> Finding | None:
    spec, spellings = dataset.spec, dataset.cohort.spellings
    blanks = [name for name in dataset.cohort.variants[1:] if folded(name) in NO_VALUE and name not in spec.planned]
    blanks = blanks if len(blanks) < len(dataset.cohort.variants) - 1 else []
    if not (spellings or blanks):
        return None
    merged = sum(len(written) for written in spellings.values() if len(written) > 1)
    sentences = [f"Read {listing(map(quoted, written))} as {quoted(name)}." for name, written in spellings.items()]
    advice, mends, suspicion = "If they are different variants, name each in `allocation`.", [], None
    if blanks:
        cause = f"{listing(map(quoted, blanks))} may stand for units that were never assigned"
        sentences.append(f"The variant {cause}. Those would be no random sample.")
        mends = [Mend.of_null_values(spec, spec.main_source, {spec.units.variant: blanks})]
        advice = f"Leave them out with {told(mends)}, or name every real variant in `allocation`."
        suspicion = Suspicion(cause, variants=blanks, can_be_undone=False)
    count = merged + len(blanks)
    return Finding("variant_names", count, [none_of(count)], " ".join(sentences), advice, mends, suspicion)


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
