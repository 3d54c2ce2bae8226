"""The errors that liftsift raises on purpose, and helpers that word them for the person who must fix the cause."""

from collections.abc import Iterable
from difflib import get_close_matches

from liftsift.formatting import escape_control_characters, join_names, quote


class LiftsiftError(Exception):
    """The base class of every error that liftsift raises on purpose.

    The message says what went wrong and what to do, and can be shown to a user without a traceback.
    """


class InputError(LiftsiftError):
    """The spec, a data source or an argument cannot be used.

    Data that can be read but fails a check does not raise this error: it gives a result whose `valid` is False.

    Example:
        >>> import liftsift
        >>> try:
        ...     liftsift.analyze("missing.yaml")
        ... except liftsift.InputError as error:
        ...     print(error)
        missing.yaml: ...no such file...
    """


class TransientError(LiftsiftError):
    """A failure that may be temporary, such as a file that is locked or still being written. The flows retry it."""


class OutputError(TransientError):
    """The output folder cannot be written."""


def explain_error(error: Exception) -> str:
    """Describe an error in a few lines for a user, without a traceback and with control characters escaped."""
    if isinstance(error, LiftsiftError):
        return "\n".join(map(escape_control_characters, str(error).split("\n")))
    first_line = escape_control_characters(next(iter(str(error).splitlines()), ""))[:300]
    return (
        f"liftsift failed unexpectedly: {type(error).__name__}: {first_line}\n"
        "Run the command again with --debug to see where it failed."
    )


def suggest_name(wrong: str, known: Iterable[str], *, what: str) -> str:
    """Return a sentence that suggests the valid name closest to a mistyped one, or else lists the valid names.

    The last argument is a plural noun for the names, such as "columns".
    """
    names = list(known)
    names_by_lowercase = {name.strip().casefold(): name for name in names}
    closest = get_close_matches(wrong.strip().casefold(), names_by_lowercase, n=1)
    if closest:
        return f"Did you mean {quote(names_by_lowercase[closest[0]])}?"
    if not names:
        return f"There are no {what}."
    return f"The {what} are {join_names(map(quote, names), most=20)}."
