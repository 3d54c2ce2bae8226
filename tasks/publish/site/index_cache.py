"""Cache each experiment's latest runs, so that updating the index does not slow down as runs accumulate."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pydantic import Field

from liftsift.errors import InputError, OutputError
from liftsift.results.run_history import Run, read_history, run_names, sort_latest_first
from liftsift.results.versioned_files import Record, read_stored
from liftsift.tasks.publish.site.highlights import Highlights, read_highlights
from liftsift.tasks.publish.store.run_folders import replace_file

INDEX_CACHE_FILE = ".index.json"
FORMAT_VERSION = 2
MAX_LISTED_RUNS = 30
# A folder with many uncached runs is read over several updates, from its newest run back.
MAX_READS_PER_UPDATE = 60


class CachedFolder(Record):
    """What the index needs from one experiment's folder."""

    latest: list[Run] = Field(default_factory=list)
    highlights: Highlights | None = None
    count: int = 0
    damaged: list[str] = Field(default_factory=list)
    read: list[str] = Field(default_factory=list)
    """The names of the runs that have been read already."""
    stamps: dict[str, int | None] = Field(default_factory=dict)
    """The modification time of each of the latest runs, by which a removed or overwritten run is noticed."""


class IndexCache(Record):
    """The cache file's content. It is rebuilt from the runs if it is missing or damaged."""

    format_version: int = FORMAT_VERSION
    folders: dict[str, CachedFolder] = Field(default_factory=dict)


def refresh_index_cache(out: Path, new_highlights: Mapping[str, Highlights]) -> dict[str, CachedFolder]:
    """Bring the cache up to date with the output folder, and return its entries by folder name.

    `new_highlights` is of runs that were just published, by folder name. It saves reading their results.
    """
    before = IndexCache()
    with suppress(InputError):
        stored = read_stored(IndexCache, out / INDEX_CACHE_FILE, "an index cache", FORMAT_VERSION)
        before = stored if stored.format_version == FORMAT_VERSION else before
    after = IndexCache(
        folders={
            name: _refresh_folder(out / name, before.folders.get(name, CachedFolder()), new_highlights.get(name))
            for name in run_names(out)
        }
    )
    if after != before:
        # The folder may be read-only, or have a name that is not valid Unicode. Going without only costs time.
        with suppress(ValueError, OutputError):
            replace_file(out / INDEX_CACHE_FILE, after.model_dump_json().encode())
    return after.folders


def _refresh_folder(folder: Path, cached: CachedFolder, new_highlights: Highlights | None) -> CachedFolder:
    if any(_modification_time(folder / name) != stamp for name, stamp in cached.stamps.items()):
        cached = CachedFolder()
    names = run_names(folder)
    # Damaged runs are read again, in case they have been restored.
    already_read = set(cached.read) - set(cached.damaged)
    to_read = [name for name in names if name not in already_read][: MAX_READS_PER_UPDATE + len(cached.damaged)]
    history = read_history(folder, to_read)
    already_read.update(to_read)
    latest = sort_latest_first(cached.latest + history.runs)[:MAX_LISTED_RUNS]
    return CachedFolder(
        latest=latest,
        highlights=_latest_highlights(folder, latest, new_highlights or cached.highlights),
        count=len(names) - len(history.damaged) if len(latest) == MAX_LISTED_RUNS else len(latest),
        damaged=history.damaged,
        read=[name for name in names if name in already_read],
        stamps={run.name: _modification_time(folder / run.name) for run in latest},
    )


def _latest_highlights(folder: Path, latest: list[Run], cached: Highlights | None) -> Highlights | None:
    readout = next((run.name for run in latest if run.look), None)
    if cached and cached.run == readout:
        return cached
    return read_highlights(folder / readout) if readout else None


def _modification_time(run: Path) -> int | None:
    """Return when the table that the index reads from a run was written, or None if the run has none."""
    for name in ("decisions.parquet", "summary.parquet"):
        with suppress(OSError):
            return (run / name).stat().st_mtime_ns
    return None
