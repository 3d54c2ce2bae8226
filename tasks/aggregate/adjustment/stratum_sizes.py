"""Counts the units, or the clusters, in each stratum and arm."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from liftsift.engine import Block
from liftsift.stats.array_types import Ints
from liftsift.tasks.aggregate.unit_values import UnitValue
from liftsift.tasks.aggregate.units import Pending, UnitBlocks, cluster_index


def request_stratum_sizes(
    units: UnitBlocks, strata: Mapping[str, tuple[UnitValue, int, UnitValue | None]], arm_proportion: float
) -> Pending[dict[str, Ints]]:
    """Request each metric's number of units, as strata × arms.

    `strata` maps a metric to each unit's stratum, the number of strata, and which units count (None for all).
    Arms that have no such units are left out. Data for planning has a single arm, and `arm_proportion` scales it to the
    smallest that an experiment would have.
    """
    counts = units.request({name: partial(_count, units.phases.arms, *own) for name, own in strata.items()})
    return lambda: {
        name: (arm_proportion * cells[:, cells.any(axis=0)]).astype(np.int64) for name, cells in counts().items()
    }


def _count(arms: int, stratum: UnitValue, strata: int, members: UnitValue | None, block: Block) -> Ints:
    size, cell = strata * arms, stratum.compute(block).astype(np.int64) * arms + block["arm"]
    if (cluster := cluster_index(block)) is not None:
        cell += cluster * size
    if members:
        cell = cell.compress(members.compute(block))
    return np.bincount(cell if cluster is None else np.unique(cell) % size, minlength=size).reshape(strata, arms)
