"""The checks on tables that are joined to the units: `attributes` and `identities`."""

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import format_percent, join_names, pluralize, quote
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.open_spec_sources import IDENTITIES
from liftsift.tasks.ingest.units.identity_resolution import guess_id_kind
from liftsift.tasks.validate.events.id_match import MIN_MATCH_RATE
from liftsift.tasks.validate.findings import Finding, PossibleBias, must_be_zero
from liftsift.tasks.validate.wording import inflect, label_names

# The significance level for a difference between the variants' match rates.
MATCH_RATE_ALPHA = 0.001


def check_attributes(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check that each attribute table matches enough units, and the same proportion of every variant.

    A table that holds more of one variant's units was written after exposure.
    """
    sentences, advice = [], []
    unmatched_units = read_warnings = 0
    for name, joined in dataset.attributes.items():
        query = f"""SELECT arm, count({joined.versions}_id), count(*) - count({joined.versions}_id)
                    FROM {dataset.cohort.table} LEFT JOIN {joined.versions}
                    ON {joined.join_condition("id", "time_us", "day")}
                    GROUP BY arm ORDER BY arm"""
        arms, matched, unmatched = np.array(engine.rows(query), dtype=np.int64).T
        match_rate = matched.sum() / (matched + unmatched).sum()
        row = "a row from before exposure" if joined.table.is_timed else "a row"
        sentences.append(
            f"The attribute table {quote(name)} has {row} for {pluralize(int(matched.sum()), 'unit')} "
            f"({format_percent(match_rate)})."
        )
        sentences += joined.table.notes.sentences(quote(name))
        unmatched_units += int(unmatched.sum())
        read_warnings += len(joined.table.notes.warnings)
        if match_rate < MIN_MATCH_RATE:
            advice.append(f"Check that the `id` column of {quote(name)} holds the same kind of id as the unit table.")
        elif (
            match_rate < 1
            and not dataset.spec.units.cluster
            and independence_p(np.array([matched, unmatched])) < MATCH_RATE_ALPHA
        ):
            rates = join_names(
                f"{format_percent(rate)} in {quote(dataset.cohort.variants[arm])}"
                for arm, rate in zip(arms, matched / (matched + unmatched), strict=True)
            )
            sentences.append(f"The proportion of units with a row differs between the variants: {rates}.")
            advice.append(
                f"The variant changes which units are in {quote(name)}, so any segment, covariate or filter that uses "
                "that table is biased. Give the table a `time`, so that only rows from before exposure count."
            )
    if not sentences:
        return None
    limits = [must_be_zero(read_warnings + len(advice))]
    return Finding("attributes", unmatched_units, limits, " ".join(sentences), " ".join(advice))


def check_identities(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check that the identity table gives the units aliases (other ids), and that each alias means only one unit."""
    if not (aliases := dataset.aliases):
        return None
    spec, notes = dataset.spec, aliases.table.notes
    # An event log is ambiguous if its id column's name does not say whether it holds unit ids or aliases.
    ambiguous_logs = [name for name in dataset.logs if aliases.clashing and not guess_id_kind(spec, spec.events[name])]
    sentences = [f"The `identities` table links {_count_aliases(aliases.count)}, such as anonymous ids, to units."]
    advice, count, possible_bias = [], aliases.shared, None
    if not aliases.count:
        advice.append("Check that the `id` column of `identities` holds the same kind of id as the unit table.")
    if aliases.shared:
        sentences.append(
            f"The analysis ignores {_count_aliases(aliases.shared)} shared by several units, as on a shared device. "
            "Events under a shared alias are not counted, so if there are many, check the table."
        )
    if ambiguous_logs:
        count += aliases.clashing
        sentences.append(
            f"In the {label_names('event log', ambiguous_logs)}, the analysis ignores "
            f"{_count_aliases(aliases.clashing)} that {inflect(aliases.clashing, 'is', 'are')} also the id of "
            "another unit."
        )
        advice.append(
            "Say whether the event log holds unit ids or aliases: copy its id column, with `columns`, to the name of "
            "the `id` or the `alias` column of `identities`, and use that copy as its `id`."
        )
        metrics = [metric for name in ambiguous_logs for metric in spec.metrics_on(name)]
        cause = "Some ids in an event log could belong to either of two units."
        possible_bias = PossibleBias(cause, metrics, is_correctable=False)
    has_problem = not aliases.count or bool(aliases.shared or ambiguous_logs or notes.warnings)
    return Finding(
        "identities",
        count,
        [must_be_zero(has_problem)],
        " ".join([*sentences, *notes.sentences(quote(IDENTITIES))]),
        " ".join(advice),
        possible_bias=possible_bias,
    )


def _count_aliases(count: int) -> str:
    return f"{count:,} {inflect(count, 'alias', 'aliases')}"
