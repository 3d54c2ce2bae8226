"""Outlines a spec for a table of units, an event log, or a table of totals."""

from liftsift.draft.choose_primary import choose_primary
from liftsift.draft.guess_column_roles import ColumnRoles
from liftsift.draft.spec_outline import EVENT_LOG_NAME, MetricKeys, SpecLine, SpecOutline
from liftsift.formatting import join_names, quote
from liftsift.spec.parsing.where_clause import add_membership_condition, allow_missing
from liftsift.tasks.ingest.totals.detect_totals import TotalsEvidence


def outline_table(roles: ColumnRoles, path: str, where: str | None) -> SpecOutline:
    """Outline a spec from the guessed roles of a table's columns. `where` is the user's own filter."""
    source, log_filter = [SpecLine("path", path), SpecLine("variant", roles.variant)], []
    if chosen := roles.experiment:
        others = join_names(map(quote, chosen.others), most=10)
        comment = f"Other experiments in this table: {others}." if others else ""
        source.append(SpecLine("where", add_membership_condition(where, chosen.column, chosen.name), comment))
        own = allow_missing(add_membership_condition(None, chosen.column, chosen.name), chosen.column)
        log_filter = [SpecLine("where", own, "An event that is listed for several experiments counts once.")]
    if roles.totals:
        return _outline_totals(roles, roles.totals, source)
    id_comment = "" if roles.id else "No id column was found, so each row counts as one unit."
    source.append(SpecLine("id", roles.id, id_comment))
    if roles.is_event_log:
        source.append(SpecLine("time", roles.time, "Each unit's first row counts as its exposure."))
    elif roles.time:
        comment = "Uncomment if this is when each unit was exposed. It adds a daily trend."
        source.append(SpecLine("time", roles.time, comment, is_commented_out=True))
    if roles.cluster:
        comment = "Each value is in only one variant, so these groups seem to be what was randomised."
        source.append(SpecLine("cluster", roles.cluster, comment))
    if roles.is_event_log:
        event_log = [SpecLine("path", path), SpecLine("id", roles.id), SpecLine("time", roles.event_time), *log_filter]
        proposed = _propose_event_metrics(roles)
        outcomes = [name for name in proposed if name not in ("events", *roles.set_by_variant)]
        return SpecOutline(source, roles.variants, proposed, event_log, primary=choose_primary(outcomes))
    notes = [
        "A column that was known before exposure, such as age, is not a metric. Delete its line, and add it to the "
        "real metrics as a covariate (CUPED), to narrow their confidence intervals:  covariates: [age, country]"
    ]
    if roles.categorical_columns:
        notes.append(
            f"Text columns can be covariates too: {join_names(map(quote, roles.categorical_columns), most=10)}."
        )
    metrics: dict[str, MetricKeys] = {name: {"column": name} for name in roles.numeric_columns}
    if roles.set_by_variant:
        notes.append(f"These seem to be set by the variant itself: {join_names(map(quote, roles.set_by_variant))}.")
    primary = choose_primary([name for name in metrics if name not in roles.set_by_variant])
    return SpecOutline(source, roles.variants, metrics, metric_notes=notes, primary=primary)


def _propose_event_metrics(roles: ColumnRoles) -> dict[str, MetricKeys]:
    """Propose a sum of each numeric column and a conversion for each event type or, failing both, an event count."""
    metrics: dict[str, MetricKeys] = {name: {"aggregate": "sum", "column": name} for name in roles.numeric_columns}
    if column := roles.event_type_column:
        for event_type in column.levels:
            metrics[f"any {event_type}"] = {
                "aggregate": "any",
                "where": add_membership_condition(None, column.name, event_type),
            }
    if not metrics:
        metrics["events"] = {"aggregate": "count"}
    return {name: {"events": EVENT_LOG_NAME, **keys} for name, keys in metrics.items()}


def _outline_totals(roles: ColumnRoles, totals: TotalsEvidence, source: list[SpecLine]) -> SpecOutline:
    """Outline a spec for a table whose rows are totals over many units. `source` has its first lines."""
    if totals.derived:
        source.append(SpecLine("columns", totals.derived, "Successes and failures are counted separately."))
    source.append(SpecLine("units", totals.units, "Each row seems to hold totals. This column counts its units."))
    if totals.time:
        comment = "" if totals.is_dated else "For a daily trend, uncomment this and add a `time_format`."
        source.append(SpecLine("time", totals.time, comment, is_commented_out=not totals.is_dated))
    notes = [
        "A metric's `column` counts the units that converted. If its rate is out of only some units, give the metric "
        "its own `units` column as the denominator."
    ]
    if totals.unused_columns:
        notes.append(
            f"Left out: {join_names(map(quote, totals.unused_columns), most=10)}. To test an amount, or "
            "something a unit can do more than once, give the metric a `mean` column and an `sd` or `variance` column."
        )
    metrics: dict[str, MetricKeys] = {name: {**keys} for name, keys in totals.metrics.items()}
    return SpecOutline(source, roles.variants, metrics, metric_notes=notes, primary=choose_primary(metrics))
