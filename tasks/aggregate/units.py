"""The experiment's units in blocks, with the passes that summarise them. A pass serves many metrics at once."""

import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from liftsift.engine import Block, Blocks
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.order_statistics import BracketedValues, QuantileSketch
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.stats.estimation.quantile_ranks import Quantiles
from liftsift.tasks.aggregate.adjustment.ramp_phases import Phases
from liftsift.tasks.aggregate.events.block_events import BlockLogs
from liftsift.tasks.aggregate.unit_values import UnitValue, is_known

K = TypeVar("K")
T = TypeVar("T")

# The most values that are brought together to find quantiles.
MAX_SKETCH_VALUES = 20_000_000


Pending = Callable[[], T]
"""Returns a result that was requested. It first makes the pass over the blocks, unless that has been made."""


class _Request(NamedTuple):
    summarise: Callable[[BlockLogs], Any]
    reads_events: bool
    summary: Future[Any]


@dataclass(frozen=True)
class UnitBlocks:
    """The blocks of units, and how the units were randomised.

    A summary can be requested before it is needed. All that have been requested by then share one pass.
    """

    blocks: Blocks
    count: int
    phases: Phases
    clustered: bool
    _requests: list[_Request] = field(default_factory=list, init=False)

    def request_events(self, summarise: Callable[[BlockLogs], T], *, reads_events: bool = True) -> Pending[T]:
        """Request the merged summary of every block with its events."""
        self._requests.append(_Request(summarise, reads_events, summary := Future[T]()))

        def result() -> T:
            if not summary.done():
                self._make_pass()
            return summary.result(timeout=0)

        return result

    def request(self, summarisers: Mapping[K, Callable[[Block], T]]) -> Pending[dict[K, T]]:
        """Request each function's merged summary of every block, without its events."""
        if not (functions := list(summarisers.values())):
            return dict
        summaries = self.request_events(lambda logs: [one(logs.block) for one in functions], reads_events=False)
        return lambda: dict(zip(summarisers, summaries(), strict=True))

    def request_shapes(self, values: Iterable[UnitValue]) -> Pending[dict[UnitValue, Shape]]:
        """Request each value's count, range, mean and skewness, over the units that have it."""
        return self.request({value: partial(summarise_shape, value) for value in values})

    def request_quantiles(self, wanted: Mapping[K, tuple[UnitValue, Quantiles]]) -> Pending[dict[K, list[float]]]:
        """Request exact quantiles of some values over the units that have them. A value that none has gets none."""
        step = math.ceil(self.count * len(wanted) / MAX_SKETCH_VALUES)
        sketches = self.request({key: partial(_sketch, value, step) for key, (value, _) in wanted.items()})
        return lambda: self._find_quantiles(wanted, sketches())

    def summarise(self, summarisers: Mapping[K, Callable[[Block], T]]) -> dict[K, T]:
        return self.request(summarisers)()

    def shapes(self, values: Iterable[UnitValue]) -> dict[UnitValue, Shape]:
        return self.request_shapes(values)()

    def quantiles(self, wanted: Mapping[K, tuple[UnitValue, Quantiles]]) -> dict[K, list[float]]:
        return self.request_quantiles(wanted)()

    def _make_pass(self) -> None:
        requests, self._requests[:] = list(self._requests), []
        functions = [request.summarise for request in requests]

        def summarise(block: Block) -> list[Any]:
            logs = BlockLogs(block)
            return [function(logs) for function in functions]

        summaries = self.blocks.reduce(summarise, reads_joined=any(request.reads_events for request in requests))
        for request, summary in zip(requests, summaries, strict=True):
            request.summary.set_result(summary)

    def _find_quantiles(
        self, wanted: Mapping[K, tuple[UnitValue, Quantiles]], sketches: Mapping[K, QuantileSketch]
    ) -> dict[K, list[float]]:
        ranks = {key: np.array(wanted[key][1].ranks(sketch.count), dtype=np.int64) for key, sketch in sketches.items()}
        bounds = {key: sketch.bracket(ranks[key]) for key, sketch in sketches.items()}
        bracketed = self.summarise(
            {
                key: partial(_bracket, wanted[key][0], low, high)
                for key, (low, high) in bounds.items()
                if any(low < high)
            }
        )
        found = {key: bracketed[key].values_at(ranks[key]) if key in bracketed else bounds[key][0] for key in wanted}
        return {key: wanted[key][1].from_order_statistics(sketches[key].count, found[key].tolist()) for key in wanted}


def summarise_shape(value: UnitValue, block: Block) -> Shape:
    return Shape.of(value.compute(block))


def cluster_index(block: Block, rows: Ints | None = None) -> Ints | None:
    """Number the clusters of a block's units, or of some `rows`, from 0. Return None if there are no clusters."""
    if "cluster_number" not in block:
        return None
    starts, stops = find_runs(block["cluster_number"] if rows is None else block["cluster_number"].take(rows))
    return np.repeat(np.arange(len(starts)), stops - starts)


def randomisation_key(block: Block) -> Ints:
    """Return each unit's cluster number, or else its unit number. A cluster's units are next to each other."""
    key: Ints = block["cluster_number"] if "cluster_number" in block else block["unit"]
    return key


def total_by_cluster(values: Floats, cluster: Ints | None) -> Floats:
    """Sum values whose last axis is units by their ascending clusters. With no clusters, return the values."""
    return values if cluster is None else np.add.reduceat(values, find_runs(cluster)[0], axis=-1)


def _known_values(value: UnitValue, block: Block) -> Floats:
    values = np.asarray(value.compute(block), dtype=float)
    return values.compress(is_known(values))


def _sketch(value: UnitValue, step: int, block: Block) -> QuantileSketch:
    return QuantileSketch.of(_known_values(value, block), step)


def _bracket(value: UnitValue, low: Floats, high: Floats, block: Block) -> BracketedValues:
    return BracketedValues.of(_known_values(value, block), low, high)
