"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

OutOption = Annotated[Path, typer.Option(metavar="DIR", help="The folder to publish reports and results in.")]
ReadoutsOption = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="The folder that readouts were published in.")
]
AsOfOption = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Ignore rows after this time. A date includes that whole day. Default: now."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the results as JSON, and nothing else.")]
DirectOption = Annotated[
    bool,
    typer.Option("--direct", help="Run without Prefect, the tool that records runs. The results are the same."),
]
DebugOption = Annotated[bool, typer.Option("--debug", help="Show tracebacks and Prefect's own log.")]
MemoryLimitOption = Annotated[
    str | None, typer.Option(metavar="SIZE", help="Spill to disk beyond about this much memory, such as 2GB.")
]
PlanningSpecArgument = Annotated[
    Path,
    typer.Argument(metavar="SPEC", help="A spec. Its data needs no variants, so it can be from before the experiment."),
]
VariantOption = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="The data file's column that says which variant each row is in.")
]
ControlOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The control variant, which the others are compared with.")
]
UnitsOption = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN", help="For a data file of aggregated totals: the column with each row's number of units."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="For a data file: set any spec key, as in --set cap=p99. Repeatable."
    ),
]
KEEP_OPTION = typer.Option(metavar="N", min=0, help="Keep the latest N interim runs of each experiment.")


def make_column_option(contents: str) -> object:
    return typer.Option(metavar="COLUMN", help=f"The column with {contents}.")


def make_proportion_option(description: str) -> object:
    return typer.Option(metavar="PROPORTION", parser=_parse_proportion, help=description)


def _parse_proportion(text: str | float) -> float:
    number = str(text).strip().replace("−", "-")
    try:
        return float(number[:-1]) / 100 if number.endswith("%") else float(number)
    except ValueError:
        raise typer.BadParameter(f"{text} is not a number such as 0.05, or a percentage such as 5%.") from None


def make_port_option(purpose: str, default_port: int) -> object:
    return typer.Option(
        metavar="N", min=0, max=65535, help=f"The port for {purpose}. Default: {default_port}, or else a free one."
    )
