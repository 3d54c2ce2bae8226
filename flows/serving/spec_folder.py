"""A folder of specs, and which of them are due for readouts."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

from liftsift.errors import InputError, explanation
from liftsift.formatting import quoted
from liftsift.results import RESULTS_FILE, read_results
from liftsift.results.run_history import run_names
from liftsift.spec import Spec, load_spec
from liftsift.spec.consistency_rules import instant
from liftsift.spec.loading import SHARED_KEYS
from liftsift.spec.parsing.yaml_document import read_document
from liftsift.tasks.publish.store.run_folders import folder_name, run_name_at

# A final look at invalid or stale data is taken again for this long, in case the data is mended.
PATIENCE = timedelta(days=7)

Stage = Literal["waiting", "running", "finished"]


@dataclass(frozen=True)
class Specs:
    """The sound specs by their paths, and what is wrong with each `broken` one. `namesakes` only repeat a name."""

    sound: dict[Path, Spec]
    broken: dict[Path, str]
    namesakes: set[Path]


def read_folder(folder: Path) -> Specs:
    """Files of shared definitions and portfolios' specs may lie there too, and are passed over."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Name the one that holds the specs.")
    specs, owners = Specs({}, {}, set()), dict[str, Path]()
    for path in sorted(folder.absolute().glob("[!.]*")):
        try:
            if path.suffix.lower() not in (".yaml", ".yml") or _is_other(path):
                continue
            spec = load_spec(path)
            if (owner := owners.setdefault(spec.name, path)) != path:
                specs.namesakes.add(path)
                raise InputError(f"{path}: the name {quoted(spec.name)} is taken by {owner.name}. Change one.")
            specs.sound[path] = spec
        except Exception as error:
            specs.broken[path] = explanation(error)
    return specs


def _is_other(path: Path) -> bool:
    keys = read_document(path).content.keys()
    return keys <= set(SHARED_KEYS) or ("path" in keys and not keys & {"units", "metrics"})


def stage_of(spec: Spec, out: Path, now: datetime | None = None) -> Stage:
    zone, now = ZoneInfo(spec.timezone), now or datetime.now(UTC)
    if spec.start and now <= instant(spec.start, zone, through=False):
        return "waiting"
    if spec.end is None or spec.end.year > now.year + 1 or now < (end := instant(spec.end, zone, through=True)):
        return "running"
    folder = out / folder_name(spec.name)
    for file in (folder / name / RESULTS_FILE for name in run_names(folder)):
        # A run's name starts with its time, and one from before the end cannot have seen all the data.
        if file.parent.name < run_name_at(end):
            break
        look = _final_look(file)
        if look and look[0] == spec.model_dump(mode="json")["end"] and (look[1] or now > end + PATIENCE):
            return "finished"
    return "running"


@lru_cache(maxsize=4096)
def _final_look(file: Path) -> tuple[str | None, bool] | None:
    """The `end` that a final look was taken at, and whether its data was valid and fresh."""
    try:
        results = read_results(file)
    except InputError:
        return None
    stale = any(check.name == "freshness" and check.status != "pass" for check in results.checks)
    return (results.spec.get("end"), results.valid and not stale) if results.look == "final" else None
