"""The options and help text of the commands that follow many experiments."""

from pathlib import Path
from typing import Annotated

import typer

from liftsift.cli.options import AsOfOption, DebugOption, JsonOption, MemoryLimitOption, ReadoutsOption
from liftsift.cli.terminal_output import open_terminal

app = typer.Typer()


@app.command()
def status(
    out: ReadoutsOption = Path("readouts"),
    metric: Annotated[
        str | None, typer.Option(metavar="NAME", help="Show this metric's result in every experiment instead.")
    ] = None,
    as_json: JsonOption = False,
    debug: DebugOption = False,
) -> None:
    """List each experiment's state, and what needs attention."""
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.programme import run_status

        run_status(terminal, out.expanduser(), metric, as_json=as_json)


@app.command()
def decide(
    experiment: Annotated[str, typer.Argument(metavar="NAME", help="The experiment's name.")],
    why: Annotated[str, typer.Option(metavar="TEXT", help="The reason for the decision.")],
    ship: Annotated[str | None, typer.Option(metavar="VARIANT", help="The variant to ship.")] = None,
    no_ship: Annotated[bool, typer.Option("--no-ship", help="Ship no variant, and keep control.")] = False,
    by: Annotated[str | None, typer.Option(metavar="NAME", help="Who decided. Default: your user name.")] = None,
    out: ReadoutsOption = Path("readouts"),
    debug: DebugOption = False,
) -> None:
    """Record a decision on an experiment's latest readout.

    A later decision supersedes it, and both are kept.
    """
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.programme import run_decide

        run_decide(terminal, out.expanduser(), experiment, ship, no_ship=no_ship, why=why, by=by)


@app.command()
def interactions(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of specs.")],
    as_of: AsOfOption = None,
    memory_limit: MemoryLimitOption = None,
    as_json: JsonOption = False,
    debug: DebugOption = False,
) -> None:
    """Test overlapping experiments for interactions.

    Nothing is published. `liftsift run DIR` makes the same tests, and shows them in the reports.
    """
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.programme import run_interactions

        run_interactions(terminal, folder.expanduser(), as_of, memory_limit, as_json=as_json)


@app.command()
def export(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The folder that readouts were published in.")],
    to: Annotated[str, typer.Option(metavar="DIR_OR_URL", help="Where to write the files, such as s3://bucket/ab.")],
    file_format: Annotated[str, typer.Option("--format", metavar="FORMAT", help="parquet or csv.")] = "parquet",
    debug: DebugOption = False,
) -> None:
    """Export the current results for a warehouse or a BI tool.

    Each table becomes one file, which has only each experiment's run of the latest as-of time.
    """
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.programme import run_export

        run_export(terminal, out.expanduser(), to, file_format)
