"""The command `init`, which drafts a spec."""

import shlex
from pathlib import Path

from liftsift.cli.terminal_output import Terminal
from liftsift.draft import SpecOverrides, draft_spec
from liftsift.draft.cli_overrides import suggest_set_option
from liftsift.errors import InputError
from liftsift.formatting import escape_control_characters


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
