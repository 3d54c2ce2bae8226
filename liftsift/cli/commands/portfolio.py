"""The command `portfolio`."""

from pathlib import Path
from typing import Any

import typer

from liftsift.cli.prefect_telemetry import switch_off_analytics
from liftsift.cli.terminal_output import INVALID, Terminal
from liftsift.flows.portfolio_stages import compute_and_publish
from liftsift.formatting import printable
from liftsift.results.portfolio import read_portfolio_results
from liftsift.spec.portfolio import load_portfolio
from liftsift.tasks.publish import REPORT_FILE, require_writable
from liftsift.tasks.publish.report.portfolio_text import as_renderable


def run_portfolio(
    terminal: Terminal,
    source: str,
    out: Path,
    keys: dict[str, Any],
    columns: dict[str, str | None],
    *,
    direct: bool,
    as_json: bool,
) -> None:
    settings = {key: value for key, value in keys.items() if value is not None}
    settings["columns"] = {role: name for role, name in columns.items() if name is not None}
    spec, start = load_portfolio(source, settings)
    require_writable(out)
    if direct:
        results, folder = compute_and_publish(spec, start, out)
    else:
        switch_off_analytics()
        from liftsift.flows.runtime.launch_flow import launch

        parameters = {"source": source, "out": str(out), "settings": settings}
        folder = launch("portfolio", spec.name, parameters, quiet=not terminal.debug)
        results = read_portfolio_results(folder)
    if as_json:
        terminal.document(results.model_dump_json())
    else:
        terminal.show(as_renderable(results))
    terminal.say(f"\nReport: {printable(str(folder.absolute() / REPORT_FILE))}", err=as_json)
    if not results.valid:
        raise typer.Exit(INVALID)
