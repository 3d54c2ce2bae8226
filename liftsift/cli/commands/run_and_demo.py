"""The commands that publish a readout: `run` and `demo`.

The stages are imported late, so that an embedded Prefect server starts while they load.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import typer
from rich.console import RenderableType

from liftsift.cli.prefect_telemetry import read_secret, switch_off_analytics
from liftsift.cli.terminal_output import INVALID, Terminal
from liftsift.errors import InputError
from liftsift.fast_startup import importing
from liftsift.formatting import printable
from liftsift.results import Results, read_results
from liftsift.spec import Spec, load_spec
from liftsift.timeline import Timeline

P = ParamSpec("P")
T = TypeVar("T")
Source = str | dict[str, Any]


def spec_source(
    terminal: Terminal, path: str, metrics: list[str], keys: list[str], flags: dict[str, str | None]
) -> Source:
    """The spec's path, or a spec made from the flags if the path is a table's."""
    given = [
        f"--{name}"
        for name, value in {**flags, "metric": metrics or None, "set": keys or None}.items()
        if value is not None
    ]
    if Path(path).suffix.lower() in (".yaml", ".yml"):
        if given:
            raise InputError(f"{path}: options such as {given[0]} go with a table. Set them in the spec.")
        return path
    from liftsift.tasks.ingest.connectors.file_discovery import format_by_name

    if not given and (format_by_name(Path(path)) is None or Path(path).suffix.lower() == ".json"):
        return path
    from liftsift.draft import Settings, spec_from_flags
    from liftsift.draft.cli_overrides import how_to_set

    settings, terminal.addendum = Settings.of(keys, **flags), how_to_set
    return spec_from_flags(path, metrics, settings)


def write_logs(terminal: Terminal, folder: Path) -> None:
    from liftsift.demo import write_sample
    from liftsift.tasks.publish import require_writable

    require_writable(folder)
    for file in write_sample(folder):
        terminal.say(f"Wrote {printable(str(file))}")


def run_demo(terminal: Terminal, out: Path, *, direct: bool, as_json: bool) -> None:
    from liftsift.demo import write_demo
    from liftsift.demo.true_effects import beside_the_truth
    from liftsift.tasks.publish import require_writable

    require_writable(out)
    spec = write_demo(out / "demo-data")
    run_readout(terminal, str(spec), out, None, direct=direct, as_json=as_json, epilogue=beside_the_truth)
    terminal.say(f"The demo's spec, beside its generated logs: {printable(str(spec.absolute()))}", err=as_json)


def run_readout(
    terminal: Terminal,
    source: Source,
    out: Path,
    as_of: str | None,
    *,
    direct: bool,
    as_json: bool,
    memory_limit: str | None = None,
    alerts: bool = True,
    cache: bool = True,
    epilogue: Callable[[Results], RenderableType] | None = None,
) -> None:
    guard = partial(_alerting, source, out, alerts=alerts)
    with guard():
        spec = load_spec(source)
        Timeline.of(spec, as_of)
    if direct:
        from liftsift.flows.stages import compute_and_publish, directly
        from liftsift.tasks.alert import Channels

        channels = Channels(read_secret) if alerts else None
        # Two threads must not import one library at once, as they might with Spark or the user's expectations.
        run = directly if spec.engine == "spark" or spec.expectations else _overlapping
        with guard():
            _, folder = compute_and_publish(
                spec, as_of, out, memory_limit=memory_limit, cache=cache, channels=channels, run=run
            )
    else:
        switch_off_analytics()
        from liftsift.flows.runtime.launch_flow import launch

        options = {"as_of": as_of, "memory_limit": memory_limit, "alerts": alerts, "cache": cache}
        parameters = {"spec": source, "out": str(out), **options}
        look = partial(_look_over, spec, out)
        folder = launch("readout", spec.name, parameters, quiet=not terminal.debug, look=look, guard=guard)

    from liftsift.tasks.publish import REPORT_FILE
    from liftsift.tasks.publish.report.terminal import as_renderable

    results = read_results(folder)
    if as_json:
        terminal.document(results.to_json())
    else:
        terminal.show(as_renderable(results))
        if epilogue:
            terminal.show(epilogue(results))
        if more := terminal.addendum(" ".join(each.message for each in results.checks if each.status != "pass")):
            terminal.say(more)
    terminal.say(f"\nReport: {printable(str(folder.absolute() / REPORT_FILE))}", err=as_json)
    if not results.valid:
        raise typer.Exit(INVALID)


@contextmanager
def _alerting(source: Source, out: Path, *, alerts: bool) -> Iterator[None]:
    try:
        yield
    except Exception:
        from liftsift.tasks.alert import Channels, alerting_on_failure

        with alerting_on_failure(source, out, Channels(read_secret) if alerts else None):
            raise


def _look_over(spec: Spec, out: Path) -> None:
    from liftsift.tasks.ingest import look_over
    from liftsift.tasks.publish import require_writable

    require_writable(out)
    look_over(spec)


def _overlapping(name: str, stage: Callable[P, T], /) -> Callable[P, T]:
    """Great Expectations takes seconds to load, which it can do while DuckDB reads."""
    return importing("great_expectations")(stage) if name == "ingest" else stage
