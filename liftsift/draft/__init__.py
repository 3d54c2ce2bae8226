"""Specs for a table that has none: a commented draft, or one made from a command's flags."""

import logging
import os
import re
from pathlib import Path
from typing import Any

from liftsift.draft.cli_overrides import Settings
from liftsift.draft.from_table import outline_of
from liftsift.draft.from_vendor_export import export_outline, folders_of
from liftsift.draft.guess_column_roles import Guess, guess
from liftsift.draft.suggested_fixes import mends_for
from liftsift.draft.write_yaml import control_of, draft_text
from liftsift.engine import Engine, open_engine
from liftsift.errors import InputError
from liftsift.formatting import listing, quoted
from liftsift.spec import UNITS
from liftsift.spec.sources.totals_table import TOTALS
from liftsift.spec.sources.urls_and_secrets import is_url
from liftsift.tasks.ingest.open_source import open_source
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.totals.detect_totals import is_side_by_side

__all__ = ["Settings", "draft_spec", "spec_from_flags"]

log = logging.getLogger(__name__)


def draft_spec(data: str, folder: Path, settings: Settings) -> str:
    """YAML for a spec that will be saved in `folder`."""

    def seen_from(path: str) -> str:
        fixed = is_url(path) or Path(path).expanduser().is_absolute()
        return path if fixed else Path(os.path.relpath(path, folder.resolve())).as_posix()

    paths, name = folders_of(data), _name(data)
    with open_engine() as engine:
        scan = _opened(engine, paths[0], settings)
        if is_side_by_side(scan.columns) and not settings.text("variant"):
            raise InputError(
                f"{scan.label}: each row seems to have the totals of two variants, side by side. "
                "Give each variant a row of its own."
            )
        outline = export_outline(engine, scan, paths, settings) or outline_of(guess(engine, scan, settings), data)
    mends = mends_for(draft_text(outline, name, settings, [], str), outline.offered("time")) if outline.variants else []
    return draft_text(outline, name, settings, mends, seen_from)


def spec_from_flags(data: str, metrics: list[str], settings: Settings) -> dict[str, Any]:
    with open_engine() as engine:
        found = guess(engine, _opened(engine, data, settings), settings)
    if "variant" not in settings.source or "control" not in settings.top:
        units = f" --units {quoted(found.totals.units)}" if found.totals else ""
        raise InputError(
            f"{data}: a table needs both --variant and --control, perhaps "
            f"--variant {quoted(found.variant)} --control {quoted(control_of(found.variants, settings))}{units}.\n"
            "Or draft a spec for it with `liftsift init`."
        )
    source: dict[str, object] = {"path": data}
    if is_totalled := "units" in settings.source:
        known = found.totals.metrics if found.totals else {}
        source |= {"time": found.totals.time} if found.totals and found.totals.is_dated else {}
    else:
        known = {name: {"column": name} for name in found.numbers if name != settings.text("cluster")}
        # With an id, the checks notice rows that repeat a unit, which would otherwise pass for independent ones.
        source |= {} if "cluster" in settings.source else {"id": found.id}
    known_as = {keys["mean"]: keys for keys in known.values() if "mean" in keys} | known
    chosen = {name: known_as.get(name, {"column": name}) for name in metrics} or known
    if not chosen:
        raise InputError(f"{data}: no column holds a metric. If this is a log, draft a spec with `liftsift init`.")
    log.info("Testing %s", listing(map(quoted, chosen)))
    # A table also has columns such as an hour or an age, so of several none may decide unless the user names it.
    role = "primary" if metrics or len(chosen) == 1 else "secondary"
    return {
        "name": _name(data),
        "description": None if "cluster" in settings.source or is_totalled else _caution(found),
        TOTALS if is_totalled else UNITS: source | settings.source,
        "metrics": {name: {**keys, "role": role, **settings.metric} for name, keys in chosen.items()},
        **settings.top,
    }


def _opened(engine: Engine, data: str, settings: Settings) -> Scan:
    scan = open_source(engine, "source", UNITS, settings.source_at(data), Path())
    log.info("Looking at %s", scan.label)
    return scan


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
