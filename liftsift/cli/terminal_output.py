"""A command's output: results go to standard output, and progress and errors to standard error."""

import logging
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import typer
from rich.console import Console, RenderableType
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from liftsift.errors import InputError, explain_error
from liftsift.formatting import escape_control_characters

EXIT_FAILURE, EXIT_BAD_INPUT, EXIT_INVALID_DATA = 1, 2, 3
REDIRECTED_OUTPUT_WIDTH = 120


class Terminal(logging.Handler):
    """Prints a command's results, and shows liftsift's log as progress.

    On an interactive terminal, progress is one line with a spinner. Elsewhere, each step gets its own line.
    """

    def __init__(self, debug: bool) -> None:
        super().__init__()
        self.debug = debug
        self.suggest_hint: Callable[[str], str | None] = lambda message: None
        """Returns an extra line to print after an error or a warning, if the command has one. Commands can set it."""
        console = Console(stderr=True)
        self._uses_spinner = console.is_terminal and not console.is_dumb_terminal and not debug
        self._progress = Progress(
            SpinnerColumn("line"),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        self._progress_task = self._progress.add_task("Starting")
        if self._uses_spinner:
            self._progress.start()

    def emit(self, record: logging.LogRecord) -> None:
        """Show a log record beside the spinner, and print it on its own line if it is important enough."""
        # The messages of checks are shown later, with the results.
        if hasattr(record, "check"):
            return
        message = escape_control_characters(record.getMessage())
        self._progress.update(self._progress_task, description=message)
        if self._uses_spinner:
            min_level = logging.WARNING
        elif self.debug:
            min_level = logging.DEBUG
        else:
            min_level = logging.INFO
        if record.levelno >= min_level:
            print(message, file=sys.stderr, flush=True)

    def stop_spinner(self) -> None:
        if self._uses_spinner:
            self._progress.stop()

    def switch_to_log_lines(self) -> None:
        """Replace the spinner with a line for each step, which suits a command that runs for days."""
        self.stop_spinner()
        self._uses_spinner = False

    def print_rich(self, content: RenderableType) -> None:
        """Print tables or styled text, wrapped to the terminal's width."""
        self.stop_spinner()
        Console(width=None if sys.stdout.isatty() else REDIRECTED_OUTPUT_WIDTH, highlight=False).print(content)

    def print_text(self, text: str, *, to_stderr: bool = False) -> None:
        """Print plain text without wrapping it, so that a path in it can be copied."""
        self.stop_spinner()
        print(text, file=sys.stderr if to_stderr else sys.stdout, flush=True)

    def print_line(self, text: str, *, to_stderr: bool = False) -> None:
        """Print plain text, and then go on showing progress."""
        self.print_text(text, to_stderr=to_stderr)
        if self._uses_spinner:
            self._progress.start()

    def print_document(self, text: str) -> None:
        """Print JSON or YAML as UTF-8, whatever the terminal's encoding."""
        self.stop_spinner()
        typer.echo(text.encode())


def exit_status_of(error: Exception) -> int:
    return EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILURE


def exit_with_worst(statuses: Iterable[int]) -> None:
    """Exit with the status 1, 2 or 3, in that order, if it is among those of several specs."""
    if failures := list(filter(None, statuses)):
        raise typer.Exit(min(failures))


@contextmanager
def open_terminal(debug: bool) -> Iterator[Terminal]:
    """Yield the terminal for a command, and turn any error in the block into a short message and an exit status."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace")
    logger, terminal = logging.getLogger("liftsift"), Terminal(debug)
    previous_level, previous_propagate = logger.level, logger.propagate
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    logger.addHandler(terminal)
    try:
        yield terminal
    except (typer.Exit, BrokenPipeError):
        raise
    except Exception as error:
        terminal.print_text(traceback.format_exc() if debug else explain_error(error), to_stderr=True)
        if isinstance(error, InputError) and (hint := terminal.suggest_hint(str(error))):
            terminal.print_text(hint, to_stderr=True)
        raise typer.Exit(exit_status_of(error)) from None
    finally:
        terminal.stop_spinner()
        logger.removeHandler(terminal)
        logger.setLevel(previous_level)
        logger.propagate = previous_propagate
