"""Finds the fixes that a draft spec needs, by running the data-quality checks on it."""

import logging
from dataclasses import dataclass, replace

from liftsift.engine import open_engine
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec import UNITS, Spec, load_spec
from liftsift.spec.fixes import SpecFix, apply_fixes, merge_fixes
from liftsift.spec.parsing.yaml_document import TextLoader
from liftsift.tasks.ingest import ingest, read_dataset
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.validate import declare_event_columns, measure_findings
from liftsift.tasks.validate.assignment.sample_ratio import check_allocation_change
from liftsift.timeline import Timeline

log = logging.getLogger(__name__)

MAX_CHECK_ROUNDS = 2
LATER_TIME = r".*\b(last|latest|end(ed)?|convert|conversion|purchas|order|click|updat|modif|complet|churn|cancel).*"


@dataclass(frozen=True)
class SuggestedFix:
    """A fix for the draft, and the problem in the data that it solves, which is written as a comment above it."""

    fix: SpecFix
    reason: str


def suggest_fixes(draft_yaml: str, possible_time_column: str | None) -> list[SuggestedFix]:
    """Run the checks on a draft spec, and return the fixes that they suggest, one for each spec key.

    One problem can hide another, so the checks run again with the certain fixes applied. `possible_time_column` may
    hold the exposure times, and is suggested as `time` if the allocation changes over it.
    """
    suggestions: list[SuggestedFix] = []
    try:
        spec = load_spec(TextLoader(draft_yaml).get_single_data())
        for _ in range(MAX_CHECK_ROUNDS):
            # Guesses from the last round were not applied, so this round finds them again if they still hold.
            suggestions = [suggestion for suggestion in suggestions if not suggestion.fix.guess]
            new_suggestions = _run_checks(spec)
            suggestions = new_suggestions + suggestions
            certain_fixes = [suggestion.fix for suggestion in new_suggestions if not suggestion.fix.guess]
            if not certain_fixes:
                break
            spec = apply_fixes(spec, certain_fixes)
        if possible_time_column and not (spec.units.time or spec.totals):
            suggestions += _suggest_time_if_ramped(spec, possible_time_column)
    except InputError as error:
        log.warning("The draft spec cannot be run until you edit it. %s", error)
    return _merge_by_key(suggestions)


def _run_checks(spec: Spec) -> list[SuggestedFix]:
    """Read the spec's data, and return every fix that the checks propose, each with its check's message."""
    with open_engine() as engine:
        findings, _ = measure_findings(
            engine, read_dataset(engine, spec, Timeline.of(spec), declare_columns=declare_event_columns)
        )
    return [SuggestedFix(fix, finding.message) for finding in findings for fix in finding.fixes]


def _merge_by_key(suggestions: list[SuggestedFix]) -> list[SuggestedFix]:
    """Merge the suggestions that set the same spec key, joining their distinct reasons."""
    merged = []
    for fix in merge_fixes(suggestion.fix for suggestion in suggestions):
        reasons = [other.reason for other in suggestions if (other.fix.path, other.fix.key) == (fix.path, fix.key)]
        merged.append(SuggestedFix(fix, " ".join(dict.fromkeys(reasons))))
    return merged


def _suggest_time_if_ramped(spec: Spec, time_column: str) -> list[SuggestedFix]:
    """Suggest a column as the exposure time if the allocation changes over it, as it does in a ramp-up.

    If the treatment can affect that time, comparing within its days would bias the result. So the fix is only a guess
    if the column is named like a later time, or some units lack it.
    """
    fix = SpecFix.of_source(UNITS, "time", time_column, guess=True)
    spec_with_time = apply_fixes(spec, [fix])
    try:
        with open_engine() as engine:
            dataset = ingest(engine, spec_with_time, Timeline.of(spec_with_time))
            change = check_allocation_change(engine, dataset)
    except InputError:
        return []
    if not (change and change.count):
        return []
    is_guess = bool(dataset.unit_table.counts.missing_by_column[time_column]) or is_named(time_column, LATER_TIME)
    advice = (
        "If that column is when each unit was exposed, uncomment the next line, or the results may be biased."
        if is_guess
        else "Remove the next line if that column is not when each unit was exposed."
    )
    reason = f"The traffic split changes with {quote(time_column)}, as in a ramp-up. {advice}"
    return [SuggestedFix(replace(fix, guess=is_guess), reason)]
