"""The commands that publish a readout: `run` and `demo`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import typer
from rich.console import RenderableType

from liftsift.cli.analytics import read_secret, switch_off_analytics
from liftsift.cli.reporting import INVALID, Terminal
from liftsift.errors import InputError
from liftsift.flows.stages import compute_and_publish
from liftsift.formats import printable
from liftsift.results import Results, read_results
from liftsift.spec import load_spec
from liftsift.tasks.alert import Channels, alerting_on_failure
from liftsift.tasks.ingest import look_over
from liftsift.tasks.ingest.connectors.files import format_by_name
from liftsift.tasks.publish import REPORT_FILE, require_writable
from liftsift.tasks.publish.report.terminal import as_renderable
from liftsift.timeline import Timeline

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
    if Path(path).suffix.lower() in (".yaml", ".yml") and given:
        raise InputError(f"{path}: options such as {given[0]} go with a table. Set them in the spec.")
    if not given and (format_by_name(Path(path)) is None or Path(path).suffix.lower() == ".json"):
        return path
    from liftsift.draft import Settings, spec_from_flags
    from liftsift.draft.settings import how_to_set

    settings, terminal.addendum = Settings.of(keys, **flags), how_to_set
    return spec_from_flags(path, metrics, settings)


def write_logs(terminal: Terminal, folder: Path) -> None:
    from liftsift.demo import write_sample

    require_writable(folder)
    for file in write_sample(folder):
        terminal.say(f"Wrote {printable(str(file))}")


def run_demo(terminal: Terminal, out: Path, *, direct: bool, as_json: bool) -> None:
    from liftsift.demo import write_demo
    from liftsift.demo.truth import beside_the_truth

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
    channels = Channels(read_secret) if alerts else None
    guard = partial(alerting_on_failure, source, out, channels)
    with guard():
        spec = load_spec(source)
        Timeline.of(spec, as_of)
        require_writable(out)
        if direct:
            _, folder = compute_and_publish(spec, as_of, out, memory_limit=memory_limit, cache=cache, channels=channels)
    if not direct:
        switch_off_analytics()
        from liftsift.flows.runtime.launch import launch

        options = {"as_of": as_of, "memory_limit": memory_limit, "alerts": alerts, "cache": cache}
        parameters = {"spec": source, "out": str(out), **options}
        folder = launch(
            "readout", spec.name, parameters, quiet=not terminal.debug, look=partial(look_over, spec), guard=guard
        )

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
