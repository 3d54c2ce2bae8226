"""The commands that publish a readout: `run` and `demo`.

The stages are imported inside the functions, so that an embedded Prefect server can start while they load.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import typer
from rich.console import RenderableType

from liftsift.cli.prefect_telemetry import disable_prefect_analytics, read_secret
from liftsift.cli.terminal_output import EXIT_INVALID_DATA, Terminal
from liftsift.errors import InputError
from liftsift.fast_startup import import_in_background
from liftsift.formatting import escape_control_characters
from liftsift.results import Results, read_results
from liftsift.spec import Spec, load_spec
from liftsift.timeline import Timeline

P = ParamSpec("P")
T = TypeVar("T")
SpecPathOrMapping = str | dict[str, Any]


def resolve_spec_source(
    terminal: Terminal, path: str, metrics: list[str], set_options: list[str], flags: dict[str, str | None]
) -> SpecPathOrMapping:
    """Return `path` itself if it is a spec. If it is a data file, return a spec built from the command's options."""
    data_options = {**flags, "metric": metrics or None, "set": set_options or None}
    used_options = [f"--{name}" for name, value in data_options.items() if value is not None]
    suffix = Path(path).suffix.lower()
    if suffix in (".yaml", ".yml"):
        if used_options:
            raise InputError(
                f"{path}: {used_options[0]} cannot be used with a spec. It is for running directly on a data file, "
                "such as a CSV. Remove the option, and put the setting in the spec instead."
            )
        return path
    from liftsift.tasks.ingest.connectors.file_discovery import format_by_name

    # A JSON file, or one of unknown format, could be either. With no options for a data file, it is read as a spec.
    if not used_options and (format_by_name(Path(path)) is None or suffix == ".json"):
        return path
    from liftsift.draft import SpecOverrides, build_spec_from_options
    from liftsift.draft.cli_overrides import suggest_set_option

    overrides = SpecOverrides.from_options(set_options, **flags)
    terminal.suggest_hint = suggest_set_option
    return build_spec_from_options(path, metrics, overrides)


def write_tutorial_logs(terminal: Terminal, folder: Path) -> None:
    """Write the tutorial's CSV files to a folder, and print their paths."""
    from liftsift.demo import write_tutorial_files
    from liftsift.tasks.publish import require_writable

    require_writable(folder)
    for file in write_tutorial_files(folder):
        terminal.print_text(f"Wrote {escape_control_characters(str(file))}")


def run_demo(terminal: Terminal, out: Path, *, direct: bool, as_json: bool) -> None:
    """Generate the demo's data, publish its readout, and print the true effects beside the estimates."""
    from liftsift.demo import write_demo_files
    from liftsift.demo.true_effects import compare_with_true_effects
    from liftsift.tasks.publish import require_writable

    require_writable(out)
    spec_path = write_demo_files(out / "demo-data")
    run_readout(
        terminal, str(spec_path), out, None, direct=direct, as_json=as_json, render_extra=compare_with_true_effects
    )
    terminal.print_text(
        f"The demo's spec (its data is in the same folder): {escape_control_characters(str(spec_path.absolute()))}",
        to_stderr=as_json,
    )


def run_readout(
    terminal: Terminal,
    source: SpecPathOrMapping,
    out: Path,
    as_of: str | None,
    *,
    direct: bool,
    as_json: bool,
    memory_limit: str | None = None,
    alerts: bool = True,
    cache: bool = True,
    render_extra: Callable[[Results], RenderableType] | None = None,
) -> None:
    """Publish a readout, under Prefect unless `direct`, and print it. Exit with an error status if it is invalid.

    `render_extra` returns more content to print after the scorecard.
    """
    failure_alerts = partial(_alert_on_failure_lazily, source, out, alerts=alerts)
    with failure_alerts():
        spec = load_spec(source)
        Timeline.of(spec, as_of)  # Reject a bad --as-of before any slow work starts.
    if direct:
        from liftsift.flows.stages import compute_and_publish, run_directly
        from liftsift.tasks.alert import Channels

        channels = Channels(read_secret) if alerts else None
        # Two threads must not import one library at once, as they might with Spark or the user's expectations.
        runner = run_directly if spec.engine == "spark" or spec.expectations else _preload_during_ingest
        with failure_alerts():
            _, run_folder = compute_and_publish(
                spec, as_of, out, memory_limit=memory_limit, cache=cache, channels=channels, runner=runner
            )
    else:
        disable_prefect_analytics()
        from liftsift.flows.runtime.launch_flow import prefect_server, run_flow

        options = {"as_of": as_of, "memory_limit": memory_limit, "alerts": alerts, "cache": cache}
        check_paths = partial(_check_paths, spec, out)
        with prefect_server("readout", quiet=not terminal.debug, check_input=check_paths, setup_context=failure_alerts):
            run_folder = run_flow("readout", spec.name, {"spec": source, "out": str(out), **options})

    from liftsift.tasks.publish import REPORT_FILE
    from liftsift.tasks.publish.report.terminal import as_renderable

    results = read_results(run_folder)
    if as_json:
        terminal.print_document(results.to_json())
    else:
        terminal.print_rich(as_renderable(results))
        if render_extra:
            terminal.print_rich(render_extra(results))
        check_messages = " ".join(check.message for check in results.checks if check.status != "pass")
        if hint := terminal.suggest_hint(check_messages):
            terminal.print_text(hint)
    terminal.print_text(
        f"\nReport: {escape_control_characters(str(run_folder.absolute() / REPORT_FILE))}", to_stderr=as_json
    )
    if not results.valid:
        raise typer.Exit(EXIT_INVALID_DATA)


@contextmanager
def _alert_on_failure_lazily(source: SpecPathOrMapping, out: Path, *, alerts: bool) -> Iterator[None]:
    """Send a failure alert if the block raises an error. The alert code is slow to import, so it loads only then."""
    try:
        yield
    except Exception:
        from liftsift.tasks.alert import Channels, alert_on_failure

        with alert_on_failure(source, out, Channels(read_secret) if alerts else None):
            raise


def _check_paths(spec: Spec, out: Path) -> None:
    """Check quickly that the output folder and the spec's sources can be used, before waiting for Prefect."""
    from liftsift.tasks.ingest import inspect_sources
    from liftsift.tasks.publish import require_writable

    require_writable(out)
    inspect_sources(spec)


def _preload_during_ingest(name: str, stage: Callable[P, T], /) -> Callable[P, T]:
    """Run stages as plain calls, but import Great Expectations, which takes seconds, while DuckDB reads the data."""
    return import_in_background("great_expectations")(stage) if name == "ingest" else stage
