"""The command `demo --programme`, which publishes a simulated team's experiments."""

import shlex
from pathlib import Path

from liftsift.cli.commands.run_folder import FolderRun
from liftsift.cli.terminal_output import Terminal
from liftsift.demo import write_programme_files
from liftsift.demo.simulated_programme import FIRST_LOOK, TRUE_EFFECTS
from liftsift.formatting import escape_control_characters
from liftsift.tasks.publish import require_writable


def run_programme_demo(terminal: Terminal, out: Path, *, direct: bool, as_json: bool) -> None:
    """Generate the programme, read it out part of the way through, and say what was simulated."""
    require_writable(out)
    specs = write_programme_files(out / "demo-programme")
    run = FolderRun(
        out, FIRST_LOOK, None, alerts=False, cache=True, interactions=True, direct=direct, debug=terminal.debug
    )
    run.run(terminal, specs, as_json=as_json)
    lines = [
        "",
        f"These are simulated experiments, as of {FIRST_LOOK}. The true effects:",
        *TRUE_EFFECTS,
        f"Their specs are in {specs.absolute()}",
        f"Next, try: liftsift status --out {shlex.quote(str(out))}",
    ]
    terminal.print_text("\n".join(map(escape_control_characters, lines)), to_stderr=as_json)
