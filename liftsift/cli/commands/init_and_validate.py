"""The commands that help to write a spec: `init` and `validate`."""

import shlex
from pathlib import Path

import typer

from liftsift.cli.terminal_output import EXIT_INVALID_DATA, Terminal
from liftsift.draft import SpecOverrides, draft_spec
from liftsift.draft.cli_overrides import suggest_set_option
from liftsift.errors import InputError
from liftsift.flows.stages import compute_readout
from liftsift.formatting import escape_control_characters, pluralize
from liftsift.spec import load_spec
from liftsift.tasks.publish.report.terminal import check_line


def run_init(
    terminal: Terminal, data_path: str, out: Path | None, set_options: list[str], flags: dict[str, str | None]
) -> None:
    """Draft a spec for a data file, and print it or write it to `out`. An existing file is never overwritten."""
    overrides = SpecOverrides.from_options(set_options, **flags)
    terminal.suggest_hint = suggest_set_option
    draft = draft_spec(data_path, out.parent if out else Path(), overrides)
    if out is None:
        terminal.print_document(draft)
        return
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8") as file:
            file.write(draft + "\n")
    except FileExistsError:
        raise InputError(f"{out}: this already exists, and will not be overwritten. Give --out a new file.") from None
    except OSError as error:
        raise InputError(f"{out}: the file cannot be written: {error.strerror}.") from error
    terminal.print_text(
        escape_control_characters(
            f"Wrote a draft spec to {out}. Read its comments, then run: liftsift run {shlex.quote(str(out))}"
        )
    )


def run_validate(terminal: Terminal, spec_path: Path, as_of: str | None) -> None:
    """Run every check on a spec's data and print the outcomes. Exit with an error status if any check fails."""
    checks = compute_readout(load_spec(spec_path), as_of, checks_only=True).results.checks
    for check in checks:
        terminal.print_rich(check_line(check))
    failure_count = sum(check.status == "fail" for check in checks)
    warning_count = sum(check.status == "warn" for check in checks)
    if failure_count:
        terminal.print_text(f"\nThe data is invalid: {pluralize(failure_count, 'check')} failed.")
        raise typer.Exit(EXIT_INVALID_DATA)
    with_warnings = f", with {pluralize(warning_count, 'warning')}" if warning_count else ""
    terminal.print_text(f"\nThe spec and its data can be used{with_warnings}.")
