"""The latest runs of each folder, remembered so that the index costs the same however many came before."""

from contextlib import suppress
from pathlib import Path

from pydantic import Field

from liftsift.errors import InputError
from liftsift.results.run_history import Run, RunHighlights, read_highlights, read_history, run_names, sort_latest_first
from liftsift.results.versioned_files import Record, read_stored
from liftsift.tasks.publish.store.run_folders import replace_file

CATALOGUE_FILE = ".index.json"
FORMAT_VERSION = 1
MOST_LISTED = 30
# A folder from an earlier release is read over several updates, from its newest run back.
MOST_READ = 60


class Entry(Record):
    """A folder's `latest` runs, among the `count` that it has. `read` names those that have been looked at."""

    latest: list[Run] = Field(default_factory=list)
    gist: RunHighlights | None = None
    count: int = 0
    damaged: list[str] = Field(default_factory=list)
    read: list[str] = Field(default_factory=list)
    stamps: dict[str, int | None] = Field(default_factory=dict)


class Catalogue(Record):
    """Only a cache: without it, it is made again."""

    format_version: int = FORMAT_VERSION
    folders: dict[str, Entry] = Field(default_factory=dict)


def updated_catalogue(out: Path) -> dict[str, Entry]:
    before = Catalogue()
    with suppress(InputError):
        before = read_stored(Catalogue, out / CATALOGUE_FILE, "a catalogue", FORMAT_VERSION)
    after = Catalogue(
        folders={name: _updated(out / name, before.folders.get(name, Entry())) for name in run_names(out)}
    )
    if after != before:
        # A name that is not Unicode cannot be written, which only costs time.
        with suppress(ValueError):
            replace_file(out / CATALOGUE_FILE, after.model_dump_json().encode())
    return after.folders


def _updated(folder: Path, entry: Entry) -> Entry:
    if any(_stamp(folder / name) != stamp for name, stamp in entry.stamps.items()):
        entry = Entry()
    names, read = run_names(folder), set(entry.read) - set(entry.damaged)
    fresh = [name for name in names if name not in read][: MOST_READ + len(entry.damaged)]
    found, read = read_history(folder, fresh), read | set(fresh)
    latest = sort_latest_first(entry.latest + found.runs)[:MOST_LISTED]
    gist = next((run.name for run in latest if run.look), None)
    return Entry(
        latest=latest,
        gist=entry.gist if entry.gist and entry.gist.run == gist else read_highlights(folder / gist) if gist else None,
        count=len(names) - len(found.damaged) if len(latest) == MOST_LISTED else len(latest),
        damaged=found.damaged,
        read=[name for name in names if name in read],
        stamps={run.name: _stamp(folder / run.name) for run in latest},
    )


def _stamp(run: Path) -> int | None:
    """It changes if the run is removed, or the table that it was read from is written over."""
    for name in ("decisions.parquet", "summary.parquet"):
        with suppress(OSError):
            return (run / name).stat().st_mtime_ns
    return None
