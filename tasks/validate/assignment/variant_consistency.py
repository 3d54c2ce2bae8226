"""Checks that each unit has one row and one variant, and that the variants are the planned ones."""

from dataclasses import replace

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import format_percent, join_names, normalize_name, pluralize, quote
from liftsift.spec import UNITS
from liftsift.spec.consistency_rules import plan_key
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.spec.parsing.where_clause import add_membership_condition
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.column_purpose_by_name import NO_VALUE
from liftsift.tasks.ingest.totals.read_totals import counting
from liftsift.tasks.ingest.units.first_exposure import count_mixed
from liftsift.tasks.validate.findings import Finding, Limit, PossibleBias, must_be_zero
from liftsift.tasks.validate.wording import label_names

# The check fails if more than this proportion of the units is in several variants.
MAX_MIXED_PROPORTION = 0.1
# The significance level for a difference between the variants in how many units leave them.
SWITCH_ALPHA = 1e-4
# Switching is taken to begin once this proportion of it has happened.
EARLY_SWITCHES = 0.05
# Where no date undoes the switches, a verdict must hold if the units that left had this many times the mean.
ACTIVITY_OF_RETURNERS = 3


def check_multiple_variants(engine: Engine, dataset: Dataset) -> Finding:
    """Count the units that were left out because they, or their cluster, appeared in more than one variant."""
    total, left_out, in_several_variants = (
        count_mixed(engine, dataset.cohort.assigned) if dataset.cohort.has_repeats_or_clusters else (1, 0, 0)
    )
    limits = [must_be_zero(left_out), Limit(left_out / total, "critical", high=MAX_MIXED_PROPORTION)]
    if not left_out:
        return Finding("multiple_variants", 0, limits, "No unit was seen in more than one variant.")
    if left_out == in_several_variants:
        reason = "that appeared in more than one variant"
        advice = "Check that each unit is always assigned to the same variant."
    else:
        reason = "that appeared in more than one variant, or whose cluster did"
        advice = "Check that `cluster` names what was randomised, so that all the units of a cluster share a variant."
    message = f"The analysis leaves out {pluralize(left_out, 'unit')} ({format_percent(left_out / total)}) {reason}."
    finding = Finding("multiple_variants", left_out, limits, message, advice)
    return _explain_switches(engine, dataset, finding) if dataset.spec.units.time and in_several_variants else finding


def _explain_switches(engine: Engine, dataset: Dataset, finding: Finding) -> Finding:
    """Add a possible bias if one variant lost more of its units than another, as when a flag is rolled out early.

    Only units that come back can switch, so those that are left out are the more active ones.
    """
    cohort, timeline = dataset.cohort, dataset.timeline
    switches = engine.rows(
        f"""SELECT first_variant, switched_on, count(*)
            FROM (SELECT first_variant, min(day) AS switched_on FROM {cohort.eligible.rows}
                  JOIN (SELECT id, variant AS first_variant FROM {cohort.assigned} WHERE switched) AS firsts USING (id)
                  WHERE variant <> first_variant GROUP BY id, first_variant) AS by_unit
            GROUP BY 1, 2 ORDER BY 2, 1"""
    )
    lost = np.array([sum(count for name, _, count in switches if name == variant) for variant in cohort.variants])
    rates = lost / np.maximum(lost + cohort.arm_sizes, 1)
    if independence_p(np.array([lost, cohort.arm_sizes])) >= SWITCH_ALPHA:
        return finding
    days = np.repeat([day for _, day, _ in switches], [count for _, _, count in switches])
    since, source = int(np.quantile(days, EARLY_SWITCHES, method="lower")), quote(cohort.variants[int(rates.argmax())])
    message = f"{finding.message} {format_percent(rates.max())} of the units in {source} left it"
    cause = f"More units left {source} than left another variant, and leaving them out removes its more active units."
    if since <= timeline.day(cohort.first_exposure or 0) + 1:
        bias = PossibleBias(cause, relative_bias=ACTIVITY_OF_RETURNERS * float(np.ptp(rates)), advice=finding.advice)
        return replace(finding, message=f"{message}.", possible_bias=bias)
    fixes = [SpecFix((), "end", str(timeline.date(since - 1)), guess=True)]
    advice = f"If the flag was rolled out or changed then, stop before that day with {describe_fixes(fixes)}."
    message += f", nearly all from {timeline.date(since)} on."
    return replace(finding, message=message, advice=advice, fixes=fixes, possible_bias=PossibleBias(cause))


def check_unknown_variants(engine: Engine, dataset: Dataset) -> Finding | None:
    """Count the units in variants that were not planned, and the rows that were logged before a unit was assigned."""
    spec, pre_assignment_rows = dataset.spec, dataset.cohort.pre_assignment_rows
    if not (spec.plans or pre_assignment_rows) or not spec.units.variant:
        return None
    query = f"""SELECT variant, {counting(dataset)} FROM {dataset.cohort.assigned}
                WHERE NOT mixed GROUP BY variant ORDER BY variant"""
    unplanned = {name: units for name, units in engine.rows(query) if spec.plans and name not in spec.planned}
    unplanned_units, key = sum(unplanned.values()), plan_key(spec)
    sentences, fixes, advice = [], [], ""
    if unplanned_units:
        sentences.append(
            f"The analysis leaves out {pluralize(unplanned_units, 'unit')} in the {label_names('variant', unplanned)}, "
            f"which `{key}` does not list. Add a variant there to include it."
        )
    for name, rows in pre_assignment_rows.items():
        sentences.append(
            f"The analysis ignores {pluralize(rows, 'row')} with the variant {quote(name)}, which seems to be logged "
            "before a unit is assigned. Each unit counts from its first row in a real variant."
        )
    if pre_assignment_rows:
        where = add_membership_condition(spec.units.where, spec.units.variant, *pre_assignment_rows, among=False)
        fixes = [SpecFix.of_source(UNITS, "where", where)]
        advice = f"To confirm that those rows should be ignored, set {describe_fixes(fixes)}."
    message = " ".join(sentences) or f"Every unit is in a variant that `{key}` lists."
    count = unplanned_units + sum(pre_assignment_rows.values())
    return Finding("unknown_variants", count, [must_be_zero(len(sentences))], message, advice, fixes)


def check_variant_names(engine: Engine, dataset: Dataset) -> Finding | None:
    """Report spellings that were merged into one variant, and variants with a name like "NA" that may mean none."""
    spec, spellings = dataset.spec, dataset.cohort.spellings
    treatments = dataset.cohort.variants[1:]
    null_like = [name for name in treatments if normalize_name(name) in NO_VALUE and name not in spec.planned]
    if len(null_like) == len(treatments):
        # An experiment has at least one treatment, so these names are meant.
        null_like = []
    if not (spellings or null_like):
        return None
    sentences = [
        f"The analysis reads {join_names(map(quote, written))} as the variant {quote(name)}."
        for name, written in spellings.items()
    ]
    advice = "If those spellings are different variants, list each of them in `allocation`."
    fixes, possible_bias = [], None
    if null_like:
        cause = f"The {label_names('variant', null_like)} may hold units that were never assigned."
        sentences.append(f"{cause} Such units are not a random sample, so they cannot be compared with control.")
        fixes = [SpecFix.of_null_values(spec, spec.main_source, {spec.units.variant: null_like})]
        advice = f"Leave them out with {describe_fixes(fixes)}, or list every real variant in `allocation`."
        possible_bias = PossibleBias(cause, variants=null_like, is_correctable=False)
    count = sum(len(written) for written in spellings.values() if len(written) > 1) + len(null_like)
    return Finding("variant_names", count, [must_be_zero(count)], " ".join(sentences), advice, fixes, possible_bias)


def check_duplicate_units(engine: Engine, dataset: Dataset) -> Finding | None:
    """Count the rows that repeat a unit's id, and fail if a unit's earliest rows disagree on a metric.

    Repeats are normal in an exposure log, so they warn only if the table also holds the units' outcomes.
    """
    if not dataset.spec.units.id:
        return None
    query = f"""SELECT coalesce(sum(exposures - 1), 0), count(*) FILTER (WHERE conflicting),
                      min(id) FILTER (WHERE conflicting)
               FROM {dataset.cohort.assigned} WHERE NOT mixed"""
    repeats, conflicts, example_id = engine.row(query) if dataset.cohort.has_repeats_or_clusters else (0, 0, None)
    limits = [must_be_zero(conflicts, "critical"), must_be_zero(repeats if dataset.spec.metrics_on(UNITS) else 0)]
    message = (
        f"The unit table lists some units more than once, in {pluralize(repeats, 'extra row')}. "
        "Each unit is counted once, from its first exposure."
    )
    advice = ""
    if conflicts:
        message += (
            f" For {pluralize(conflicts, 'unit')}, such as {quote(example_id)}, several rows tie for first exposure "
            "but disagree on a metric."
        )
        advice = "If the rows are sessions or orders, list the table under `events`, or use `cluster` instead of `id`."
    if not repeats:
        message = "No unit has more than one row."
    return Finding("duplicate_units", repeats, limits, message, advice)
