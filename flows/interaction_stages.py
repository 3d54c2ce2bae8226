"""The order of the stages that find interactions among a folder's experiments, before any of them is read out."""

import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from liftsift.cache import Cache, temporary_cache
from liftsift.engine import DuckEngine, open_engine
from liftsift.errors import InputError, LiftsiftError, explain_error
from liftsift.flows.serving.spec_folder import read_specs_or_refuse
from liftsift.formatting import pluralize
from liftsift.results.interactions import Interaction
from liftsift.spec import Spec
from liftsift.tasks.interactions import Enrolment, Partner, assign_pairs, control_fdr, enrol, measure_pairs
from liftsift.tasks.publish.store.stored_interactions import store_interactions
from liftsift.temp_folders import scratch_folder
from liftsift.timeline import EARLIEST, AsOf, Timeline, parse_as_of

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(frozen=True)
class Skipped:
    """Why an experiment's interactions could not be measured."""

    message: str
    is_bad_input: bool = False


MapWork = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Applies a function to each item, perhaps in other processes. An item whose process dies gives a `Skipped`."""


@dataclass(frozen=True)
class InteractionSearch:
    """The corrected `rows`, the as-of time of each experiment that was `searched`, and those that were `skipped`."""

    rows: list[Interaction] = field(default_factory=list)
    searched: dict[str, datetime] = field(default_factory=dict)
    skipped: dict[str, Skipped] = field(default_factory=dict)


def search_folder(folder: Path, as_of: AsOf, memory_limit: str | None) -> list[Interaction]:
    """Return the interactions among a folder's specs. Raise an error if any of them cannot be searched."""
    parse_as_of(as_of)
    specs = read_specs_or_refuse(folder)
    if specs.errors:
        raise InputError("\n".join(dict.fromkeys(specs.errors.values())))
    with temporary_cache() as cache:
        search = find_interactions(specs.valid.values(), as_of, cache=cache, memory_limit=memory_limit)
    for name, skipped in search.skipped.items():
        raise (InputError if skipped.is_bad_input else LiftsiftError)(f"{name}: {skipped.message}")
    return search.rows


def publish_interactions(out: Path, search: InteractionSearch) -> None:
    """Store a search's rows for the readouts that follow. A failure is only logged, so that those still run."""
    for name, skipped in search.skipped.items():
        log.warning("The interactions of %s are not tested. %s", name, skipped.message)
    try:
        store_interactions(out, search.rows, search.searched)
    except LiftsiftError as error:
        log.warning("The interactions could not be stored. %s", error)


def find_interactions(
    specs: Collection[Spec],
    as_of: AsOf,
    *,
    cache: Cache,
    memory_limit: str | None = None,
    only: Iterable[str] | None = None,
    map_work: MapWork = map,
) -> InteractionSearch:
    """Test every pair of experiments that share units, or `only` the pairs that include some experiments, by name.

    An experiment whose data cannot be read is skipped, and spares the rest.
    """
    started = {}
    for spec in specs:
        with suppress(InputError):
            if spec.units.id and spec.engine == "duckdb" and not spec.holdout:
                started[spec.name] = spec, Timeline.of(spec, as_of)
            elif spec.engine != "duckdb" and len(specs) > 1:
                log.warning("The interactions of %s are not tested, because it runs on Spark.", spec.name)
    wanted = set(started) if only is None else started.keys() & set(only)
    candidates = [
        (spec, timeline)
        for name, (spec, timeline) in started.items()
        if any(
            _overlap(timeline, started[other][1]) for other in (started if name in wanted else wanted) if other != name
        )
    ]
    if not candidates:
        return InteractionSearch(searched={name: started[name][1].as_of for name in wanted})
    log.info("Looking for interactions among %s", pluralize(len(candidates), "experiment"))
    worker, rows, skipped = _Worker(cache, memory_limit), [], {}
    with scratch_folder() as folder:
        enrolments = []
        for (spec, _), found in zip(
            candidates, map_work(partial(worker.enrol, folder), [*enumerate(candidates)]), strict=True
        ):
            if isinstance(found, Skipped):
                skipped[spec.name] = found
            else:
                enrolments.append(found)
        assigned = assign_pairs(enrolments, wanted)
        for (enrolment, _), found in zip(assigned, map_work(worker.measure, assigned), strict=True):
            if isinstance(found, Skipped):
                skipped[enrolment.spec.name] = found
            else:
                rows += found
    searched = {name: started[name][1].as_of for name in wanted - skipped.keys()}
    return InteractionSearch(control_fdr(rows, min(spec.fdr.alpha for spec, _ in candidates)), searched, skipped)


def _overlap(first: Timeline, second: Timeline) -> bool:
    return max(first.start or EARLIEST, second.start or EARLIEST) < min(first.cutoff, second.cutoff)


@dataclass(frozen=True)
class _Worker:
    """Runs one experiment's part of each stage, in an engine of its own."""

    cache: Cache
    memory_limit: str | None

    def enrol(self, folder: Path, item: tuple[int, tuple[Spec, Timeline]]) -> Enrolment | Skipped:
        number, (spec, timeline) = item
        return self._run(spec, lambda engine: enrol(engine, spec, timeline, number, folder))

    def measure(self, item: tuple[Enrolment, list[Partner]]) -> list[Interaction] | Skipped:
        enrolment, partners = item
        return self._run(enrolment.spec, lambda engine: measure_pairs(engine, enrolment, partners))

    def _run(self, spec: Spec, stage: Callable[[DuckEngine], T]) -> T | Skipped:
        try:
            with open_engine(spec.timezone, self.memory_limit) as engine:
                engine.cache = self.cache
                return stage(engine)
        except Exception as error:
            return Skipped(explain_error(error), isinstance(error, InputError))
