"""The errors that liftsift raises on purpose. Their messages are written for the person who has to mend the cause."""

from collections.abc import Iterable
from difflib import get_close_matches

from liftsift.formatting import listing, printable, quoted


class LiftsiftError(Exception):
    """Anything that liftsift can explain without a traceback."""


class InputError(LiftsiftError):
    """The spec or a file cannot be used."""


class TransientError(LiftsiftError):
    """A failure that may pass, such as a file that is locked or still being written. The flow retries it."""


class OutputError(TransientError):
    """The output folder cannot be written."""


def explanation(error: Exception) -> str:
    """A few lines for a person, with no traceback."""
    if isinstance(error, LiftsiftError):
        return "\n".join(map(printable, str(error).split("\n")))
    cause = printable(next(iter(str(error).splitlines()), ""))[:300]
    return f"liftsift failed unexpectedly: {type(error).__name__}: {cause}\nRun again with --debug to see where."


def suggestion(wrong: str, known: Iterable[str], *, what: str) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    by_folded = {name.strip().casefold(): name for name in names}
    nearest = get_close_matches(wrong.strip().casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {quoted(by_folded[nearest[0]])}?"
    return f"The {what} are {listing(map(quoted, names), most=20)}." if names else f"There are no {what}."
