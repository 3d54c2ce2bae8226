"""Specs for a table that has none: a commented draft, or one made from a command's flags."""

import logging
import os
import re
from pathlib import Path
from typing import Any

from liftsift.draft.guesses import Guess, guess
from liftsift.draft.mending import mends_for
from liftsift.draft.text import draft_text
from liftsift.errors import InputError
from liftsift.formats import listing, quoted
from liftsift.spec.addresses import is_url

__all__ = ["draft_spec", "spec_from_flags"]

log = logging.getLogger(__name__)


def draft_spec(data: str, folder: Path, *, variant: str | None = None, control: str | None = None) -> str:
    """YAML for a spec that will be saved in `folder`."""
    fixed = is_url(data) or Path(data).expanduser().is_absolute()
    path = data if fixed else Path(os.path.relpath(data, folder.resolve())).as_posix()
    found = guess(data, variant=variant, control=control)
    return draft_text(found, _name(data), path, mends_for(draft_text(found, _name(data), data, []), found.time))


def spec_from_flags(
    data: str, *, variant: str | None, control: str | None, metrics: list[str], cluster: str | None
) -> dict[str, Any]:
    found = guess(data, variant=variant, control=control)
    if variant is None or control is None:
        raise InputError(
            f"{data}: a table needs both --variant and --control, "
            f"perhaps --variant {quoted(found.variant)} --control {quoted(found.control)}.\n"
            "Or draft a spec for it with `liftsift init`."
        )
    named, metrics = bool(metrics), metrics or [name for name in found.numbers if name != cluster]
    if not metrics:
        raise InputError(f"{data}: no column holds a metric. If this is a log, draft a spec with `liftsift init`.")
    log.info("Testing %s", listing(map(quoted, metrics)))
    # A table also has columns such as an hour or an age, so of several none may decide unless the user names it.
    role = "primary" if named or len(metrics) == 1 else "secondary"
    # With an id, the checks notice rows that repeat a unit, which would otherwise pass for independent ones.
    units = {"path": data, "variant": variant, "cluster": cluster, "id": None if cluster else found.id}
    return {
        "name": _name(data),
        "description": None if cluster else _caution(found),
        "units": units,
        "control": control,
        "metrics": {name: {"column": name, "role": role} for name in metrics},
    }


def _caution(found: Guess) -> str | None:
    if found.cluster is None:
        return None
    return (
        f"Caution: all rows with the same {quoted(found.cluster)} are in the same variant. If that is what was "
        "randomised, these intervals are too narrow. Run again with --cluster."
    )


def _name(data: str) -> str:
    """The file's name, or for a glob the last part that is fixed."""
    parts = [re.split(r"[.*?\[]", part)[0].strip("-_ ") for part in Path(data).absolute().parts[1:]]
    return next(filter(None, reversed(parts)), "experiment")
