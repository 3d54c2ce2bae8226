"""The command `validate`, which checks a spec or a folder of specs, with or without their data."""

import traceback
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from liftsift.cache import Cache, temporary_cache
from liftsift.cli.terminal_output import (
    EXIT_BAD_INPUT,
    EXIT_INVALID_DATA,
    Terminal,
    exit_status_of,
    exit_with_worst,
)
from liftsift.engine import engine_for
from liftsift.errors import explain_error
from liftsift.flows.serving.spec_folder import read_specs_or_refuse
from liftsift.flows.stages import compute_readout
from liftsift.formatting import escape_control_characters, pluralize
from liftsift.results import Check
from liftsift.spec import Spec, load_spec
from liftsift.tasks.ingest import announce_columns
from liftsift.tasks.publish.report.terminal import check_line
from liftsift.tasks.validate.before_launch import check_before_launch
from liftsift.timeline import AsOf, NotStartedError, Timeline, parse_as_of


@dataclass(frozen=True)
class _Outcome:
    checks: list[Check]
    summary: str
    status: int = 0


def run_validate(terminal: Terminal, path: Path, as_of: str | None, *, with_data: bool, strict: bool) -> None:
    """Print each spec's outcome, and exit with an error status if any is unusable or, if `strict`, has a warning."""
    time = as_of or datetime.now(UTC)
    parse_as_of(time)
    if not path.is_dir():
        outcome = _validate(load_spec(path), time, None, with_data=with_data, strict=strict)
        for check in outcome.checks:
            terminal.print_rich(check_line(check))
        terminal.print_text(f"\n{outcome.summary}" if outcome.checks else outcome.summary)
        exit_with_worst([outcome.status])
        return
    specs = read_specs_or_refuse(path)
    statuses = [EXIT_BAD_INPUT] * len(specs.errors)
    for file, message in specs.errors.items():
        _print_summary(terminal, file.name, f"Failed. {message}")
    with temporary_cache() as cache:
        announce_columns(cache, specs.valid.values())
        for spec in specs.valid.values():
            try:
                outcome = _validate(spec, time, cache, with_data=with_data, strict=strict)
            except Exception as error:
                if terminal.debug:
                    traceback.print_exc()
                outcome = _Outcome([], f"Failed. {explain_error(error)}", exit_status_of(error))
            _print_summary(terminal, spec.name, outcome.summary)
            for check in outcome.checks:
                if check.status != "pass":
                    terminal.print_line(f"  {check_line(check).plain}")
            statuses.append(outcome.status)
    exit_with_worst(statuses)


def _print_summary(terminal: Terminal, name: str, summary: str) -> None:
    terminal.print_line(escape_control_characters(f"{name}: {' '.join(summary.splitlines())}"))


def _validate(spec: Spec, as_of: AsOf, cache: Cache | None, *, with_data: bool, strict: bool) -> _Outcome:
    if not with_data:
        return _Outcome([], "The spec is valid. Its data was not read.")
    try:
        Timeline.of(spec, as_of)
    except NotStartedError:
        with engine_for(spec, None, cache) as engine:
            checks = check_before_launch(engine, spec)
        usable = f"It starts on {spec.start}, so it has no units yet. The spec and its event logs can be used"
    else:
        checks = compute_readout(spec, as_of, checks_only=True, cache=cache).results.checks
        usable = "The spec and its data can be used"
    if failures := sum(check.status == "fail" for check in checks):
        return _Outcome(checks, f"The data is invalid: {pluralize(failures, 'check')} failed.", EXIT_INVALID_DATA)
    warnings = [check for check in checks if check.status == "warn"]
    if strict and (unaccepted := sum(check.name not in spec.accept for check in warnings)):
        summary = f"--strict refuses {pluralize(unaccepted, 'warning')}. Fix each, or list its check under `accept`."
        return _Outcome(checks, summary, EXIT_INVALID_DATA)
    return _Outcome(checks, f"{usable}, with {pluralize(len(warnings), 'warning')}." if warnings else f"{usable}.")
