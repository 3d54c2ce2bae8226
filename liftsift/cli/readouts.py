"""The commands that publish a readout: `run` and `demo`."""

from pathlib import Path
from typing import Any

import typer

from liftsift.cli.analytics import switch_off_analytics
from liftsift.cli.reporting import INVALID, Terminal
from liftsift.errors import InputError
from liftsift.formats import printable
from liftsift.results import read_results
from liftsift.spec import Spec, load_spec
from liftsift.tasks.publish.store import require_writable
from liftsift.timeline import Timeline

Source = str | dict[str, Any]


def spec_source(
    path: str, *, variant: str | None, control: str | None, metrics: list[str], cluster: str | None
) -> Source:
    """The spec's path, or a spec made from the flags if the path is a table's."""
    from liftsift.tasks.ingest.files import format_by_name

    flagged = variant is not None or control is not None or metrics or cluster is not None
    if Path(path).suffix.lower() in (".yaml", ".yml") and flagged:
        raise InputError(f"{path}: --variant, --control, --metric and --cluster go with a table. Set them in the spec.")
    if not flagged and (format_by_name(Path(path)) is None or Path(path).suffix.lower() == ".json"):
        return path
    from liftsift.draft import spec_from_flags

    return spec_from_flags(path, variant=variant, control=control, metrics=metrics, cluster=cluster)


def run_demo(terminal: Terminal, out: Path, *, direct: bool, as_json: bool) -> None:
    from liftsift.demo import write_demo

    require_writable(out)
    spec = write_demo(out / "demo-data")
    run_readout(terminal, str(spec), out, None, direct=direct, as_json=as_json)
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
) -> None:
    spec = load_spec(source)
    Timeline.of(spec, as_of)
    require_writable(out)
    if direct:
        from liftsift.flows.stages import compute_and_publish

        folder = compute_and_publish(spec, as_of, out, memory_limit=memory_limit)[1]
    else:
        parameters = {"spec": source, "out": str(out), "as_of": as_of, "memory_limit": memory_limit}
        folder = _as_flow(spec, parameters, quiet=not terminal.debug)

    from liftsift.tasks.publish import REPORT_FILE
    from liftsift.tasks.publish.terminal import as_renderable

    results = read_results(folder)
    if as_json:
        terminal.document(results.to_json())
    else:
        terminal.show(as_renderable(results))
    terminal.say(f"\nReport: {printable(str(folder.absolute() / REPORT_FILE))}", err=as_json)
    if not results.valid:
        raise typer.Exit(INVALID)


def _as_flow(spec: Spec, parameters: dict[str, Any], *, quiet: bool) -> Path:
    switch_off_analytics()
    from liftsift.flows.launch import launch

    def look() -> None:
        from liftsift.tasks.ingest import look_over

        look_over(spec)

    return launch("readout", spec.name, parameters, quiet=quiet, look=look)
