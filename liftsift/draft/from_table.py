"""The outline of a spec for a table of units, a log, or a table of totals."""

from liftsift.draft.guess_column_roles import Guess
from liftsift.draft.spec_outline import LOG, Keys, Line, Outline
from liftsift.formatting import listing, quoted
from liftsift.spec.parsing.where_clause import narrowed
from liftsift.tasks.ingest.totals.detect_totals import Likeness


def outline_of(found: Guess, path: str) -> Outline:
    source = [Line("path", path), Line("variant", found.variant)]
    if found.totals:
        return _of_totals(found, found.totals, source)
    source.append(Line("id", found.id, "" if found.id else "No id column was found, so each row is taken as one unit."))
    if found.is_log:
        source.append(Line("time", found.time, "A unit's first row is taken as its exposure."))
    elif found.time:
        source.append(Line("time", found.time, "If this is when each unit was exposed, it adds a trend by day.", True))
    if found.cluster:
        source.append(Line("cluster", found.cluster, "Each lies within one variant, as if it was randomised."))
    if found.is_log:
        log = [Line("path", path), Line("id", found.id), Line("time", found.time)]
        return Outline(source, found.variants, _log_metrics(found), log)
    remarks = [
        "A column that was fixed before exposure is not a metric. Delete its line, and name it on the real metrics "
        "to narrow their intervals:  covariates: [age, country]"
    ]
    if found.categories:
        remarks.append(f"Text columns can be covariates too: {listing(map(quoted, found.categories), most=10)}.")
    return Outline(source, found.variants, {name: {"column": name} for name in found.numbers}, remarks=remarks)


def _log_metrics(found: Guess) -> dict[str, Keys]:
    metrics: dict[str, Keys] = {name: {"aggregate": "sum", "column": name} for name in found.numbers}
    if action := found.action:
        for each in action.levels:
            metrics[f"any {each}"] = {"aggregate": "any", "where": narrowed(None, action.name, each)}
    return {name: {"events": LOG, **rest} for name, rest in (metrics or {"events": {"aggregate": "count"}}).items()}


def _of_totals(found: Guess, totals: Likeness, source: list[Line]) -> Outline:
    source.append(Line("units", totals.units, "Each row is taken for the totals of so many units."))
    if totals.time:
        hint = "" if totals.is_dated else "With a `time_format`, this adds a trend by day."
        source.append(Line("time", totals.time, hint, is_offered=not totals.is_dated))
    remarks = ["A `column` counts the units that succeeded. For a share of only some units, give it its own `units`."]
    if totals.others:
        others = listing(map(quoted, totals.others), most=10)
        remarks.append(f"Left out: {others}. An amount or a repeated act needs a `mean`, with its `sd` or `variance`.")
    return Outline(source, found.variants, {name: {**keys} for name, keys in totals.metrics.items()}, remarks=remarks)
