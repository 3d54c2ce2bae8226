"""The commands `aa` and `power`."""

from pathlib import Path

import typer
from rich.console import RenderableType

from liftsift.cli.terminal_output import INVALID, Terminal
from liftsift.flows.planning_stages import aa_test, power_analysis
from liftsift.results import is_valid
from liftsift.results.aa_and_power import Plan
from liftsift.spec import load_spec
from liftsift.tasks.publish.report.aa_and_power_text import aa_text, power_text


def run_aa(
    terminal: Terminal, spec: Path, as_of: str | None, *, splits: int, lift: float, seed: int | None, as_json: bool
) -> None:
    test = aa_test(load_spec(spec, planning=True), as_of, splits=splits, lift=lift, seed=seed)
    _show(terminal, test, None if as_json else aa_text(test))


def run_power(
    terminal: Terminal, spec: Path, as_of: str | None, *, lift: float, power: float, rate: float | None, as_json: bool
) -> None:
    analysis = power_analysis(load_spec(spec, planning=True), as_of, lift=lift, power=power, units_per_day=rate)
    _show(terminal, analysis, None if as_json else power_text(analysis))


def _show(terminal: Terminal, plan: Plan, text: RenderableType | None) -> None:
    if text is None:
        terminal.document(plan.model_dump_json(indent=2))
    else:
        terminal.show(text)
    if not is_valid(plan.checks):
        raise typer.Exit(INVALID)
