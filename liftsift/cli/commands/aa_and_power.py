"""The commands for planning an experiment: `aa` and `power`."""

from pathlib import Path

import typer

from liftsift.cli.terminal_output import EXIT_INVALID_DATA, Terminal
from liftsift.flows.planning_stages import run_aa_test, run_power_analysis
from liftsift.results import is_valid
from liftsift.results.aa_and_power import AaTest, PowerAnalysis
from liftsift.spec import load_spec
from liftsift.tasks.publish.report.aa_and_power_text import aa_text, power_text


def run_aa(
    terminal: Terminal, spec_path: Path, as_of: str | None, *, splits: int, lift: float, seed: int | None, as_json: bool
) -> None:
    """Run simulated A/A tests on a spec's data, and print the error rates."""
    results = run_aa_test(load_spec(spec_path, planning=True), as_of, splits=splits, lift=lift, seed=seed)
    _print_results(terminal, results, as_json=as_json)


def run_power(
    terminal: Terminal,
    spec_path: Path,
    as_of: str | None,
    *,
    lift: float,
    power: float,
    units_per_day: float | None,
    as_json: bool,
) -> None:
    """Run a power analysis on a spec's data, and print the detectable lifts, sample sizes and durations."""
    spec = load_spec(spec_path, planning=True)
    results = run_power_analysis(spec, as_of, lift=lift, power=power, units_per_day=units_per_day)
    _print_results(terminal, results, as_json=as_json)


def _print_results(terminal: Terminal, results: AaTest | PowerAnalysis, *, as_json: bool) -> None:
    """Print the results, then exit with an error status if the data failed a check."""
    if as_json:
        terminal.print_document(results.model_dump_json(indent=2))
    else:
        terminal.print_rich(aa_text(results) if isinstance(results, AaTest) else power_text(results))
    if not is_valid(results.checks):
        raise typer.Exit(EXIT_INVALID_DATA)
