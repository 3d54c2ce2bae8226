"""The command line. Each command imports what it needs when it runs, so that --help is instant."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from liftsift.cli.terminal_output import reporting
from liftsift.fast_startup import spare_the_collector
from liftsift.version import VERSION

app = typer.Typer(
    name="liftsift",
    help="Turn the raw logs of an A/B test into a readout. Start with: liftsift demo",
    epilog="Exit status: 0 published; 2 the spec or a file cannot be used; 3 the data failed validation; 1 other.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder that holds readouts.")]
AsOf = Annotated[
    str | None, typer.Option(metavar="TIME", help="Ignore later rows. A date means through the end of that day.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the results as JSON, and nothing else.")]
Direct = Annotated[bool, typer.Option("--direct", help="Skip Prefect. The results are the same.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show tracebacks and Prefect's own log.")]
MemoryLimit = Annotated[
    str | None, typer.Option(metavar="SIZE", help="Spill to disk beyond about this much memory, such as 2GB.")
]
History = Annotated[Path, typer.Argument(metavar="SPEC", help="A spec. Its data needs no variants.")]
Variant = Annotated[str | None, typer.Option(metavar="COLUMN", help="The table's column that names the variant.")]
Control = Annotated[str | None, typer.Option(metavar="NAME", help="The variant that the others are compared with.")]
Units = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="For a table of totals: the column that counts each row's units.")
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A key of a spec, such as delimiter or where. Repeatable."),
]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"liftsift {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    out: Out = Path("readouts"),
    as_json: Json = False,
    direct: Direct = False,
    logs: Annotated[Path | None, typer.Option(metavar="DIR", help="Only write the tutorial's raw logs, here.")] = None,
    debug: Debug = False,
) -> None:
    """Generate an experiment with known effects, and read it out."""
    with reporting(debug) as terminal:
        from liftsift.cli.commands.run_and_demo import run_demo, write_logs

        if logs:
            write_logs(terminal, logs.expanduser())
        else:
            run_demo(terminal, out.expanduser(), direct=direct, as_json=as_json)


@app.command()
def run(
    spec: Annotated[str, typer.Argument(metavar="SPEC", help="A spec, or a table of units or of totals.")],
    out: Out = Path("readouts"),
    as_of: AsOf = None,
    as_json: Json = False,
    direct: Direct = False,
    variant: Variant = None,
    control: Control = None,
    metric: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="A column of the table to test. Repeatable. Default: all numeric ones."),
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The table's column that was randomised, if not each row.")
    ] = None,
    units: Units = None,
    keys: Set = None,
    memory_limit: MemoryLimit = None,
    no_alerts: Annotated[
        bool, typer.Option("--no-alerts", help="Send no alerts. A later run sends what holds then.")
    ] = False,
    no_cache: Annotated[bool, typer.Option("--no-cache", help="Aggregate again, even if nothing has changed.")] = False,
    debug: Debug = False,
) -> None:
    """Read out an experiment, and publish the report.

    Give a spec, or a table together with --variant and --control.
    """
    with reporting(debug) as terminal:
        from liftsift.cli.commands.run_and_demo import run_readout, spec_source

        flags = {"variant": variant, "control": control, "cluster": cluster, "units": units}
        run_readout(
            terminal,
            spec_source(terminal, spec, metric or [], keys or [], flags),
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
        str, typer.Argument(metavar="DATA", help="A table, a log or a vendor's export, or a glob of them.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the spec to this new file, instead of printing it.")
    ] = None,
    variant: Variant = None,
    control: Control = None,
    units: Units = None,
    experiment: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which of an export's experiments. Default: the largest.")
    ] = None,
    keys: Set = None,
    debug: Debug = False,
) -> None:
    """Draft a commented spec from your data."""
    with reporting(debug) as terminal:
        from liftsift.cli.commands.init_and_validate import draft

        flags = {"variant": variant, "control": control, "units": units, "experiment": experiment}
        draft(terminal, data, out and out.expanduser(), keys or [], flags)


@app.command()
def validate(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="The spec to check.")],
    as_of: AsOf = None,
    debug: Debug = False,
) -> None:
    """Check a spec and its data. No effect is shown or published."""
    with reporting(debug) as terminal:
        from liftsift.cli.commands.init_and_validate import check

        check(terminal, spec, as_of)


@app.command()
def aa(
    spec: History,
    splits: Annotated[int, typer.Option(metavar="N", help="How many times to split the units.")] = 1000,
    lift: Annotated[float, typer.Option(metavar="SHARE", help="An effect to inject, such as 0.05 for 5%.")] = 0.0,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Seeds the splits. Default: the spec's.")] = None,
    as_of: AsOf = None,
    as_json: Json = False,
    debug: Debug = False,
) -> None:
    """Measure error rates by splitting your own units at random."""
    with reporting(debug) as terminal:
        from liftsift.cli.commands.aa_and_power import run_aa

        run_aa(terminal, spec, as_of, splits=splits, lift=lift, seed=seed, as_json=as_json)


@app.command()
def power(
    spec: History,
    lift: Annotated[float, typer.Option(metavar="SHARE", help="The lift to plan for, such as 0.05 for 5%.")] = 0.05,
    power: Annotated[float, typer.Option(metavar="SHARE", help="The chance of finding it.")] = 0.8,
    units_per_day: Annotated[
        float | None, typer.Option(metavar="N", help="New units a day. Default: as in the data.")
    ] = None,
    as_of: AsOf = None,
    as_json: Json = False,
    debug: Debug = False,
) -> None:
    """Find the detectable lift, sample size and duration."""
    with reporting(debug) as terminal:
        from liftsift.cli.commands.aa_and_power import run_power

        run_power(terminal, spec, as_of, lift=lift, power=power, rate=units_per_day, as_json=as_json)


def _column(holds: str) -> object:
    return typer.Option(metavar="COLUMN", help=f"The column with {holds}.")


@app.command()
def portfolio(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table of arms, its spec, or a folder of readouts.")],
    out: Out = Path("readouts"),
    alpha: Annotated[
        float | None, typer.Option(metavar="SHARE", help="The share of the cost that may be wasted. Default: 0.05.")
    ] = None,
    test: Annotated[str | None, _column("each arm's test")] = None,
    arm: Annotated[str | None, _column("each arm's name")] = None,
    n: Annotated[str | None, _column("the number of units")] = None,
    conversions: Annotated[str | None, _column("the number that converted")] = None,
    mean: Annotated[str | None, _column("the metric's mean, in place of conversions")] = None,
    variance: Annotated[str | None, _column("the variance of the units' values")] = None,
    profit: Annotated[str | None, _column("what control earns")] = None,
    cost: Annotated[str | None, _column("what shipping costs")] = None,
    control: Control = None,
    metric: Annotated[str | None, typer.Option(metavar="NAME", help="The metric to rank by, of several.")] = None,
    where: Annotated[str | None, typer.Option(metavar="SQL", help="A condition that rows must meet.")] = None,
    as_json: Json = False,
    direct: Direct = False,
    debug: Debug = False,
) -> None:
    """Choose which of many tests to ship.

    Columns with ordinary names are found without their options.
    """
    with reporting(debug) as terminal:
        from liftsift.cli.commands.portfolio import run_portfolio

        keys = {"alpha": alpha, "control": control, "metric": metric, "where": where}
        columns = {"test": test, "arm": arm, "n": n, "conversions": conversions, "mean": mean, "variance": variance}
        columns |= {"profit": profit, "cost": cost}
        run_portfolio(terminal, file, out.expanduser(), keys, columns, direct=direct, as_json=as_json)


def _port(of: str, usual: int) -> object:
    return typer.Option(metavar="N", min=0, max=65535, help=f"The port of {of}. Default: {usual}, or a free one.")


KEEP = typer.Option(metavar="N", min=0, help="How many interim runs of each experiment to keep.")


@app.command()
def serve(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of specs.")],
    out: Out = Path("readouts"),
    port: Annotated[int | None, _port("the Prefect server that it starts", 4200)] = None,
    limit: Annotated[int, typer.Option(metavar="N", min=1, help="How many readouts may run at once.")] = 2,
    memory_limit: MemoryLimit = None,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Where to serve the reports.")] = "127.0.0.1",
    report_port: Annotated[int | None, _port("the reports", 4280)] = None,
    report_url: Annotated[
        str | None, typer.Option(metavar="URL", help="Where readers find the reports, if behind a proxy.")
    ] = None,
    operator: Annotated[
        list[str] | None, typer.Option(metavar="ADDRESS", help="Gets the alerts that nobody else would. Repeatable.")
    ] = None,
    heartbeat: Annotated[
        str | None, typer.Option(metavar="URL", help="Is fetched every minute while all is well.")
    ] = None,
    keep: Annotated[int | None, KEEP] = None,
    debug: Debug = False,
) -> None:
    """Read out every spec in a folder on its schedule, and serve the reports."""
    with reporting(debug) as terminal:
        from liftsift.cli.commands.serve import Options, run_serve

        options = Options(port, limit, memory_limit, host, report_port, report_url, operator or [], heartbeat, keep)
        run_serve(terminal, folder.expanduser(), out.expanduser(), options)


@app.command()
def test_alert(
    spec: Annotated[Path | None, typer.Argument(metavar="[SPEC]", help="A spec with `alerts`.")] = None,
    to: Annotated[list[str] | None, typer.Option(metavar="ADDRESS", help="An address to test. Repeatable.")] = None,
    debug: Debug = False,
) -> None:
    """Send a test message to each address."""
    with reporting(debug) as terminal:
        from liftsift.cli.commands.prune_and_test_alert import run_test_alert

        run_test_alert(terminal, spec, to or [])


@app.command()
def prune(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that holds readouts.")],
    keep: Annotated[int, KEEP],
    yes: Annotated[bool, typer.Option("--yes", help="Remove them. Without this, they are only listed.")] = False,
    debug: Debug = False,
) -> None:
    """Remove old interim runs. Final ones stay."""
    with reporting(debug) as terminal:
        from liftsift.cli.commands.prune_and_test_alert import run_prune

        run_prune(terminal, folder.expanduser(), keep, really=yes)


def main() -> None:
    spare_the_collector()
    # Great Expectations loads PySpark if it is there. liftsift passes it Arrow, never pandas.
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
    app(prog_name="liftsift")
