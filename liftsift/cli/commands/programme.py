"""The commands that follow many experiments: `status`, `decide`, `interactions` and `export`."""

import getpass
import json
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import get_args

from rich.text import Text

from liftsift.cli.terminal_output import Terminal
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import escape_control_characters, format_number, format_p_value, pluralize, quote
from liftsift.results.versioned_files import Record
from liftsift.tasks.publish.report.labels import NO_VALUE
from liftsift.tasks.publish.report.sections.interactions import definition_suffixes, explain_interaction
from liftsift.tasks.publish.report.terminal import new_table
from liftsift.tasks.publish.site import read_site, update_index
from liftsift.tasks.publish.site.folder_contents import Site
from liftsift.tasks.publish.store.export_folder import FileFormat, export_current
from liftsift.tasks.publish.store.record_decision import record_decision
from liftsift.tasks.publish.store.run_folders import require_output_folder

MAX_INTERACTION_ROWS = 20


def run_status(terminal: Terminal, out: Path, metric: str | None, *, as_json: bool) -> None:
    """Print each experiment's state and what needs attention, or one metric's result in each experiment."""
    require_output_folder(out)
    site = read_site(out)
    if metric is not None:
        _print_metric(terminal, site, metric, as_json=as_json)
        return
    rows = sorted((status.as_row() for status in site.experiments), key=lambda row: row.experiment)
    if as_json:
        _print_json(terminal, rows)
        return
    if not rows:
        terminal.print_text(escape_control_characters(f"{out}: this folder has no readout yet."))
        return
    decisions = {status.name: status.decision for status in site.experiments}
    cells = []
    for row in rows:
        action = decision.action if (decision := decisions[row.experiment]) else None
        action = f"{action}, against the verdict" if row.against_verdict else action
        day = f"{row.as_of:%Y-%m-%d}" if row.as_of else None
        cells.append([row.experiment, row.state, row.verdict, action, row.owner, day])
    _print_table(terminal, ["Experiment", "State", "Verdict", "Decision", "Owner", "As of"], [], cells)
    for row in rows:
        for message in row.attention:
            terminal.print_rich(Text("\n") + Text(escape_control_characters(f"{row.experiment}: {message}")))


def _print_metric(terminal: Terminal, site: Site, metric: str, *, as_json: bool) -> None:
    if metric not in site.metrics:
        hint = suggest_name(metric, sorted(site.metrics), what="metrics") if site.metrics else ""
        raise InputError(f"No experiment's latest readout has the metric {quote(metric)}. {hint}".strip())
    results = sorted(site.metrics[metric], key=lambda result: result[0].name)
    if as_json:
        _print_json(terminal, [status.as_metric_row(line) for status, line in results])
        return
    cells = [
        [status.name, status.state, line.variant, line.result, line.change, line.interval] for status, line in results
    ]
    _print_table(terminal, ["Experiment", "State", "Variant", "Result"], ["Change", "CI"], cells)


def run_decide(
    terminal: Terminal, out: Path, experiment: str, ship: str | None, *, no_ship: bool, why: str, by: str | None
) -> None:
    """Record a decision, and show it on the index."""
    if (ship is not None) == no_ship:
        raise InputError("Give either --ship VARIANT or --no-ship.")
    require_output_folder(out)
    decision = record_decision(out, experiment, ship, why, by or _current_user())
    update_index(out)
    relation = ", and this goes against it" if decision.against_verdict else ""
    terminal.print_text(
        escape_control_characters(
            f"Recorded for {experiment}: {decision.action}, by {decision.by}. "
            f"The verdict of the {decision.look} analysis was {decision.verdict}{relation}."
        )
    )


def _current_user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        raise InputError("The current user has no name. Say who decided with --by.") from None


def run_interactions(
    terminal: Terminal, folder: Path, as_of: str | None, memory_limit: str | None, *, as_json: bool
) -> None:
    """Print the interactions among a folder's specs, the smallest p-values first."""
    from liftsift.flows.interaction_stages import search_folder

    rows = search_folder(folder, as_of or datetime.now(UTC), memory_limit)
    if as_json:
        _print_json(terminal, rows)
        return
    if not rows:
        terminal.print_text(
            "No two of the experiments have the same `units.id` values at the same time, apart from holdouts."
        )
        return
    rows.sort(key=lambda row: (row.p_value is None, row.p_value or 0))
    found, tested = [row for row in rows if row.significant], sum(row.p_value is not None for row in rows)
    terminal.print_text(
        f"Significant after false-discovery correction: {len(found)} of {pluralize(tested, 'comparison')}.\n"
    )
    shown, cells = rows[: max(len(found), MAX_INTERACTION_ROWS)], []
    metrics = [row.metric + suffix for row, suffix in zip(shown, definition_suffixes(rows), strict=False)]
    for row, metric in zip(shown, metrics, strict=True):
        means = (row.mean_neither, row.mean_variant, row.mean_other, row.mean_both)
        cells.append(
            [
                *(f"{row.experiment} ({row.variant})", f"{row.other} ({row.other_variant})", metric),
                *(None if mean is None else format_number(mean) for mean in means),
                None if row.effect is None else format_number(row.effect, digits=3, signed=True),
                None if row.q_value is None else format_p_value(row.q_value),
            ]
        )
    numbers = ["Neither", "First only", "Second only", "Both", "Interaction", "q-value"]
    _print_table(terminal, ["First", "Second", "Metric"], numbers, cells)
    if len(shown) < len(rows):
        terminal.print_text(f"--json lists all {len(rows):,} rows.")
    for row, metric in zip(shown, metrics, strict=True):
        if note := explain_interaction(row):
            terminal.print_rich(Text(escape_control_characters(f"{row.experiment} and {row.other}, {metric}: {note}")))


def run_export(terminal: Terminal, out: Path, destination: str, file_format: str) -> None:
    formats: dict[str, FileFormat] = {name: name for name in get_args(FileFormat)}
    if file_format not in formats:
        raise InputError(f"--format must be parquet or csv, not {quote(file_format)}.")
    names = export_current(out, destination, formats[file_format])
    terminal.print_text(f"Exported {pluralize(len(names), 'table')} as {file_format}.")


def _print_json(terminal: Terminal, rows: Iterable[Record]) -> None:
    terminal.print_document(json.dumps([row.model_dump(mode="json") for row in rows]))


def _print_table(
    terminal: Terminal, texts: list[str], numbers: list[str], rows: Iterable[Iterable[str | None]]
) -> None:
    table = new_table(texts, numbers)
    for row in rows:
        table.add_row(*(Text(escape_control_characters(cell or NO_VALUE)) for cell in row))
    terminal.print_rich(table)
