"""The command `portfolio`, which ranks many finished tests."""

from pathlib import Path
from typing import Any

import typer

from liftsift.cli.prefect_telemetry import disable_prefect_analytics
from liftsift.cli.terminal_output import EXIT_INVALID_DATA, Terminal
from liftsift.flows.portfolio_stages import compute_and_publish
from liftsift.formatting import escape_control_characters
from liftsift.results.portfolio import read_portfolio_results
from liftsift.spec.portfolio import load_portfolio
from liftsift.tasks.publish import REPORT_FILE, require_writable
from liftsift.tasks.publish.report.portfolio_text import as_renderable


def run_portfolio(
    terminal: Terminal,
    source: str,
    out: Path,
    spec_keys: dict[str, Any],
    columns: dict[str, str | None],
    *,
    direct: bool,
    as_json: bool,
) -> None:
    """Rank and publish a portfolio, under Prefect unless `direct`, and print the results.

    `spec_keys` and `columns` come from the command's options. Those that are not None override the portfolio's spec.
    """
    settings = {key: value for key, value in spec_keys.items() if value is not None}
    settings["columns"] = {role: name for role, name in columns.items() if name is not None}
    spec, base_folder = load_portfolio(source, settings)
    require_writable(out)
    if direct:
        results, run_folder = compute_and_publish(spec, base_folder, out)
    else:
        disable_prefect_analytics()
        from liftsift.flows.runtime.launch_flow import prefect_server, run_flow

        parameters = {"source": source, "out": str(out), "settings": settings}
        with prefect_server("portfolio", quiet=not terminal.debug):
            run_folder = run_flow("portfolio", spec.name, parameters)
        results = read_portfolio_results(run_folder)
    if as_json:
        terminal.print_document(results.model_dump_json())
    else:
        terminal.print_rich(as_renderable(results))
    terminal.print_text(
        f"\nReport: {escape_control_characters(str(run_folder.absolute() / REPORT_FILE))}", to_stderr=as_json
    )
    if not results.valid:
        raise typer.Exit(EXIT_INVALID_DATA)
