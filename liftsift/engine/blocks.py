"""The interface to units that are grouped into blocks, each small enough for NumPy to process at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import pyarrow as pa
from sqlglot import exp

T = TypeVar("T")

Block = Mapping[Hashable, Any]
"""Some units' columns by name, with anything that was joined or added to them. It must not be changed."""


class Blocks(ABC):
    """Units in blocks, which the engine keeps. No method changes them: each returns a new value.

    The functions that are passed in run in threads, or on Spark's executors. So they must refer only to small objects
    that can be pickled, and not to the engine or to a dataset.
    """

    is_streamed = False
    """Whether every pass reads the units from their source again, which makes passes costly."""

    @abstractmethod
    def reduce(self, summarise: Callable[[Block], T], *, reads_joined: bool = True) -> T:
        """Summarise each block, and merge the summaries as `stats.estimation.accumulators.merging.merge` does.

        Unless `reads_joined` is set, the blocks may lack what `join` added to them, which is most of their size.
        """

    @abstractmethod
    def extend(self, derive: Callable[[Block], Block]) -> Blocks:
        """Return the blocks with the entries that `derive` computes from each. They replace any of the same name."""

    @abstractmethod
    def join(
        self,
        query: exp.Select,
        key: str,
        columns: list[str],
        derive: Callable[[Block, pa.Table], tuple[Block, T]],
        summarise: Callable[[pa.RecordBatch], T],
    ) -> tuple[Blocks, T]:
        """Join a query's rows to the blocks by `key`. Return the extended blocks, and all summaries merged.

        `derive` takes a block and these `columns` of its rows, and returns new entries and a summary. It must not read
        what another join added. `summarise` sees every row, whether or not it has a block.
        """

    @abstractmethod
    def to_table(self, tabulate: Callable[[Block], pa.Table], schema: pa.Schema) -> str:
        """Create a table in the engine from the rows that `tabulate` gives for each block, and return its name."""
