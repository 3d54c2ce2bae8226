"""Logs the progress of a pass over the blocks of units."""

import logging
import math
from collections.abc import Callable
from typing import TypeVar

from liftsift.engine import Block
from liftsift.tasks.ingest import Dataset

log = logging.getLogger(__name__)

T = TypeVar("T")


def reporting(dataset: Dataset, doing: str, work: Callable[[Block], T]) -> Callable[[Block], T]:
    blocks = math.ceil(sum(dataset.cohort.units) / dataset.block_size)

    def reported(block: Block) -> T:
        if blocks > 1 and block.units.num_rows:
            log.debug("%s: %d%%", doing, 100 * (block.units.column("block")[0].as_py() - 1) // blocks)
        return work(block)

    return reported
