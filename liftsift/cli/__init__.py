"""The command line: each command's options and help text.

Typer shows the docstrings of the commands as their help. Each command imports its body from `commands` only when it
runs, so that --help is instant.
"""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from liftsift.cli import programme_commands
from liftsift.cli.options import (
    KEEP_OPTION,
    AsOfOption,
    ControlOption,
    DebugOption,
    DirectOption,
    JsonOption,
    MemoryLimitOption,
    OutOption,
    PlanningSpecArgument,
    SetOption,
    UnitsOption,
    VariantOption,
    make_column_option,
    make_port_option,
    make_proportion_option,
)
from liftsift.cli.terminal_output import open_terminal
from liftsift.fast_startup import reduce_garbage_collection
from liftsift.version import VERSION

app = typer.Typer(
    name="liftsift",
    help=(
        "Turn the raw logs of an A/B test into a readout: a verdict, a scorecard and a report.\n\n"
        "An experiment is described by a spec, a YAML file that says where the data is and what to measure. "
        "To see an example, run: liftsift demo"
    ),
    epilog=(
        "Exit status: 0 success; 2 the spec, a file or an option cannot be used; 3 the data failed a check; "
        "1 any other error."
    ),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(requested: bool) -> None:
    if requested:
        typer.echo(f"liftsift {VERSION}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    out: OutOption = Path("readouts"),
    as_json: JsonOption = False,
    direct: DirectOption = False,
    logs: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the tutorial's two CSV files to this folder, and stop.")
    ] = None,
    programme: Annotated[
        bool, typer.Option("--programme", help="Simulate a team's several experiments, with a holdout, instead of one.")
    ] = False,
    debug: DebugOption = False,
) -> None:
    """Analyse a simulated experiment with known effects."""
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.run_and_demo import run_demo, write_tutorial_logs

        if logs:
            write_tutorial_logs(terminal, logs.expanduser())
        elif programme:
            from liftsift.cli.commands.programme_demo import run_programme_demo

            run_programme_demo(terminal, out.expanduser(), direct=direct, as_json=as_json)
        else:
            run_demo(terminal, out.expanduser(), direct=direct, as_json=as_json)


@app.command()
def run(
    spec: Annotated[
        str,
        typer.Argument(
            metavar="SPEC", help="A spec, a folder of specs, or a data file with one row per unit or with totals."
        ),
    ],
    out: OutOption = Path("readouts"),
    as_of: AsOfOption = None,
    as_json: JsonOption = False,
    direct: DirectOption = False,
    variant: VariantOption = None,
    control: ControlOption = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN", help="A column of the data file to test. Repeatable. Default: every numeric column."
        ),
    ] = None,
    cluster: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="If groups such as stores were randomised: the column of groups."),
    ] = None,
    units: UnitsOption = None,
    set_options: SetOption = None,
    memory_limit: MemoryLimitOption = None,
    no_alerts: Annotated[
        bool, typer.Option("--no-alerts", help="Send no alerts. A later run sends those that still apply.")
    ] = False,
    no_cache: Annotated[
        bool, typer.Option("--no-cache", help="Read the data and compute the results afresh, and keep nothing.")
    ] = False,
    no_interactions: Annotated[
        bool, typer.Option("--no-interactions", help="For a folder: do not test its experiments for interactions.")
    ] = False,
    debug: DebugOption = False,
) -> None:
    """Analyse an experiment, and publish its report.

    Give a spec, a folder of specs to run them all, or a data file together with --variant and --control. The options
    --variant, --control, --metric, --cluster, --units and --set are only for a data file: a spec has its own keys.
    """
    with open_terminal(debug) as terminal:
        flags = {"variant": variant, "control": control, "cluster": cluster, "units": units}
        if Path(spec).expanduser().is_dir() and not (metric or set_options or any(flags.values())):
            from liftsift.cli.fork_server import start_fork_server_early

            if direct:
                start_fork_server_early(Path(spec).expanduser())
            from liftsift.cli.commands.run_folder import FolderRun

            switches = {"alerts": not no_alerts, "cache": not no_cache, "interactions": not no_interactions}
            options = FolderRun(out.expanduser(), as_of, memory_limit, direct=direct, debug=debug, **switches)
            options.run(terminal, Path(spec).expanduser(), as_json=as_json)
            return
        from liftsift.cli.commands.run_and_demo import resolve_spec_source, run_readout

        run_readout(
            terminal,
            resolve_spec_source(terminal, spec, metric or [], set_options or [], flags),
            out.expanduser(),
            as_of,
            direct=direct,
            as_json=as_json,
            memory_limit=memory_limit,
            alerts=not no_alerts,
            cache=not no_cache,
        )


@app.command()
def init(
    data: Annotated[
        str,
        typer.Argument(
            metavar="DATA", help="A table of units or totals, an event log, or an analytics export. A glob works too."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the spec to this new file, instead of printing it.")
    ] = None,
    variant: VariantOption = None,
    control: ControlOption = None,
    units: UnitsOption = None,
    experiment: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The experiment to use, if an export has several. Default: the largest."),
    ] = None,
    set_options: SetOption = None,
    debug: DebugOption = False,
) -> None:
    """Draft a commented spec from your data."""
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.init import run_init

        flags = {"variant": variant, "control": control, "units": units, "experiment": experiment}
        run_init(terminal, data, out.expanduser() if out else None, set_options or [], flags)


@app.command()
def validate(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="The spec to check, or a folder of specs.")],
    as_of: AsOfOption = None,
    no_data: Annotated[bool, typer.Option("--no-data", help="Check only the specs, and read no data.")] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with status 3 on a warning too, unless the spec accepts it.")
    ] = False,
    debug: DebugOption = False,
) -> None:
    """Check a spec and its data, without showing any effects.

    Nothing is published. Before an experiment starts, only its event logs are checked.
    """
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.validate import run_validate

        run_validate(terminal, spec.expanduser(), as_of, with_data=not no_data, strict=strict)


@app.command()
def aa(
    spec: PlanningSpecArgument,
    splits: Annotated[int, typer.Option(metavar="N", help="How many random splits to test.")] = 1000,
    lift: Annotated[float, make_proportion_option("A lift to inject, to measure power too, such as 5% or 0.05.")] = 0.0,
    seed: Annotated[int | None, typer.Option(metavar="N", help="The random seed. Default: the spec's seed.")] = None,
    as_of: AsOfOption = None,
    as_json: JsonOption = False,
    debug: DebugOption = False,
) -> None:
    """Measure false positive rates with A/A tests on your data.

    The units are split at random many times, and each split is analysed as if it were an experiment.
    """
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.aa_and_power import run_aa

        run_aa(terminal, spec, as_of, splits=splits, lift=lift, seed=seed, as_json=as_json)


@app.command()
def power(
    spec: PlanningSpecArgument,
    lift: Annotated[float, make_proportion_option("The lift to plan for, such as 5% or 0.05.")] = 0.05,
    power: Annotated[float, make_proportion_option("The probability of detecting that lift if it is real.")] = 0.8,
    units_per_day: Annotated[
        float | None, typer.Option(metavar="N", help="How many new units enter each day. Default: as in the data.")
    ] = None,
    as_of: AsOfOption = None,
    as_json: JsonOption = False,
    debug: DebugOption = False,
) -> None:
    """Find the sample size and duration that a test needs.

    It also gives each metric's minimum detectable effect (MDE) at the current sample size.
    """
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.aa_and_power import run_power

        run_power(terminal, spec, as_of, lift=lift, power=power, units_per_day=units_per_day, as_json=as_json)


app.add_typer(programme_commands.app)


@app.command()
def portfolio(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="A table with a row per variant of each test, a portfolio spec, or a readouts folder."
        ),
    ],
    out: OutOption = Path("readouts"),
    alpha: Annotated[
        float | None,
        make_proportion_option(
            "The proportion of the shipping cost that may go on changes with no real gain. Default: 5%."
        ),
    ] = None,
    test: Annotated[str | None, make_column_option("the test's name")] = None,
    arm: Annotated[str | None, make_column_option("the variant's name")] = None,
    n: Annotated[str | None, make_column_option("the number of units")] = None,
    conversions: Annotated[str | None, make_column_option("the number of units that converted")] = None,
    mean: Annotated[str | None, make_column_option("the metric's mean, in place of conversions")] = None,
    variance: Annotated[str | None, make_column_option("the metric's variance between units")] = None,
    profit: Annotated[str | None, make_column_option("the profit that the control variant earns")] = None,
    cost: Annotated[str | None, make_column_option("the cost of shipping the variant")] = None,
    control: ControlOption = None,
    metric: Annotated[
        str | None, typer.Option(metavar="NAME", help="The metric to rank by, if there are several.")
    ] = None,
    where: Annotated[str | None, typer.Option(metavar="SQL", help="Use only rows that meet this condition.")] = None,
    since: Annotated[
        str | None, typer.Option(metavar="DATE", help="For readouts: only experiments that ended on or after this day.")
    ] = None,
    until: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="For readouts: only experiments that ended on or before this day."),
    ] = None,
    tag: Annotated[
        list[str] | None,
        typer.Option(
            "--tag", metavar="TAG", help="For readouts: only experiments with this tag. Repeat it for any of several."
        ),
    ] = None,
    as_json: JsonOption = False,
    direct: DirectOption = False,
    debug: DebugOption = False,
) -> None:
    """Rank many finished tests, and choose which to ship.

    Columns with ordinary names, such as experiment_id or visitors, are detected. Use the options to name the others.
    """
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.portfolio import run_portfolio

        spec_keys: dict[str, object] = {"alpha": alpha, "control": control, "metric": metric, "where": where}
        spec_keys |= {"since": since, "until": until, "tags": tag or None}
        columns = {"test": test, "arm": arm, "n": n, "conversions": conversions, "mean": mean, "variance": variance}
        columns |= {"profit": profit, "cost": cost}
        run_portfolio(terminal, file, out.expanduser(), spec_keys, columns, direct=direct, as_json=as_json)


@app.command()
def serve(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of specs.")],
    out: OutOption = Path("readouts"),
    port: Annotated[int | None, make_port_option("the Prefect server, if this command starts one", 4200)] = None,
    limit: Annotated[int, typer.Option(metavar="N", min=1, help="How many readouts may run at once.")] = 2,
    memory_limit: MemoryLimitOption = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The network address to serve the reports on.")
    ] = "127.0.0.1",
    report_port: Annotated[int | None, make_port_option("the reports", 4280)] = None,
    report_url: Annotated[
        str | None, typer.Option(metavar="URL", help="The reports' public URL, for links, if they are behind a proxy.")
    ] = None,
    operator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDRESS",
            help="An address for alerts about this service, and for alerts that nobody else would get. Repeatable.",
        ),
    ] = None,
    heartbeat: Annotated[
        str | None, typer.Option(metavar="URL", help="A monitoring URL to fetch every minute while all is well.")
    ] = None,
    keep: Annotated[int | None, KEEP_OPTION] = None,
    run_timeout: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Stop a run, and alert, if it takes longer, such as 2h.")
    ] = None,
    debug: DebugOption = False,
) -> None:
    """Run a folder of specs on schedule, and serve the reports.

    Each spec runs on its own `schedule`, and sends its own alerts. Changes to the folder are picked up as they happen.
    """
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.serve import ServeOptions, run_serve

        options = ServeOptions(
            port, limit, memory_limit, host, report_port, report_url, operator or [], heartbeat, keep, run_timeout
        )
        run_serve(terminal, folder.expanduser(), out.expanduser(), options)


@app.command()
def test_alert(
    spec: Annotated[Path | None, typer.Argument(metavar="[SPEC]", help="A spec whose `alerts.urls` to test.")] = None,
    to: Annotated[
        list[str] | None, typer.Option(metavar="ADDRESS", help="Another alert address to test. Repeatable.")
    ] = None,
    debug: DebugOption = False,
) -> None:
    """Send a test message to each alert address."""
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.prune_and_test_alert import run_test_alert

        run_test_alert(terminal, spec, to or [])


@app.command()
def prune(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that readouts were published in.")],
    keep: Annotated[int, KEEP_OPTION],
    yes: Annotated[bool, typer.Option("--yes", help="Remove the runs. Without this, they are only listed.")] = False,
    debug: DebugOption = False,
) -> None:
    """Remove old interim runs. Final analyses are always kept."""
    with open_terminal(debug) as terminal:
        from liftsift.cli.commands.prune_and_test_alert import run_prune

        run_prune(terminal, folder.expanduser(), keep, dry_run=not yes)


def main() -> None:
    """Run the `liftsift` command."""
    prepare_process()
    app(prog_name="liftsift")


def prepare_process() -> None:
    """Make the settings that suit a process which runs nothing but liftsift."""
    reduce_garbage_collection()
    # Great Expectations imports PySpark if it is installed. liftsift passes it Arrow data, never pandas.
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
