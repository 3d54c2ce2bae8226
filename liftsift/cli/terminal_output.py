"""What a command tells its user: results on standard output, progress and errors on standard error."""

import logging
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer
from rich.console import Console, RenderableType
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from liftsift.errors import InputError, explanation
from liftsift.formatting import printable

FAILED, UNUSABLE, INVALID = 1, 2, 3
WIDTH_IN_A_FILE = 120


class Terminal(logging.Handler):
    """Shows the package's log as progress: one live line on a terminal, and a line per step elsewhere."""

    def __init__(self, debug: bool) -> None:
        super().__init__()
        self.debug = debug
        self.addendum: Callable[[str], str | None] = lambda _: None
        """What this command has to add to a piece of advice."""
        console = Console(stderr=True)
        self._live = console.is_terminal and not console.is_dumb_terminal and not debug
        self._progress = Progress(
            SpinnerColumn("line"),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        self._step = self._progress.add_task("Starting")
        if self._live:
            self._progress.start()

    def emit(self, record: logging.LogRecord) -> None:
        # Checks are shown with the results.
        if hasattr(record, "check"):
            return
        message = printable(record.getMessage())
        self._progress.update(self._step, description=message)
        if record.levelno >= (logging.WARNING if self._live else logging.DEBUG if self.debug else logging.INFO):
            print(message, file=sys.stderr, flush=True)

    def finish(self) -> None:
        if self._live:
            self._progress.stop()

    def keep_lines(self) -> None:
        """From now on give each step a line of its own, as a command that runs for days should."""
        self.finish()
        self._live = False

    def show(self, content: RenderableType) -> None:
        self.finish()
        Console(width=None if sys.stdout.isatty() else WIDTH_IN_A_FILE, highlight=False).print(content)

    def say(self, text: str, *, err: bool = False) -> None:
        """Plain text, never wrapped, so that a path in it can be copied."""
        self.finish()
        print(text, file=sys.stderr if err else sys.stdout, flush=True)

    def document(self, text: str) -> None:
        """JSON or YAML, which is UTF-8 whatever the terminal's encoding."""
        self.finish()
        typer.echo(text.encode())


@contextmanager
def reporting(debug: bool) -> Iterator[Terminal]:
    """Run a command, turning an error into a few lines and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace")
    logger, terminal = logging.getLogger("liftsift"), Terminal(debug)
    level, propagate = logger.level, logger.propagate
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    logger.addHandler(terminal)
    try:
        yield terminal
    except (typer.Exit, BrokenPipeError):
        raise
    except Exception as error:
        terminal.say(traceback.format_exc() if debug else explanation(error), err=True)
        if isinstance(error, InputError) and (more := terminal.addendum(str(error))):
            terminal.say(more, err=True)
        raise typer.Exit(UNUSABLE if isinstance(error, InputError) else FAILED) from None
    finally:
        terminal.finish()
        logger.removeHandler(terminal)
        logger.setLevel(level)
        logger.propagate = propagate
