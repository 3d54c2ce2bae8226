"""The commands that help with a spec: `init` and `validate`."""

import shlex
from pathlib import Path

import typer

from liftsift.cli.terminal_output import INVALID, Terminal
from liftsift.draft import Settings, draft_spec
from liftsift.draft.cli_overrides import how_to_set
from liftsift.errors import InputError
from liftsift.flows.stages import compute
from liftsift.formatting import counted, printable
from liftsift.spec import load_spec
from liftsift.tasks.publish.report.terminal import check_line


def draft(terminal: Terminal, data: str, out: Path | None, keys: list[str], flags: dict[str, str | None]) -> None:
    settings, terminal.addendum = Settings.of(keys, **flags), how_to_set
    text = draft_spec(data, out.parent if out else Path(), settings)
    if out is None:
        terminal.document(text)
        return
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8") as file:
            file.write(text + "\n")
    except FileExistsError:
        raise InputError(f"{out}: this already exists. Give --out a new file.") from None
    except OSError as error:
        raise InputError(f"{out}: the file cannot be written: {error.strerror}.") from error
    terminal.say(printable(f"Drafted {out}. Read its comments, then: liftsift run {shlex.quote(str(out))}"))


def check(terminal: Terminal, spec: Path, as_of: str | None) -> None:
    results = compute(load_spec(spec), as_of, brief=True).results
    for each in results.checks:
        terminal.show(check_line(each))
    failed, warned = (sum(each.status == status for each in results.checks) for status in ("fail", "warn"))
    if failed:
        terminal.say(f"\nThe data is invalid: {counted(failed, 'check')} failed.")
        raise typer.Exit(INVALID)
    warnings = f", with {counted(warned, 'warning')}" if warned else ""
    terminal.say(f"\nThe spec and its data can be used{warnings}.")
