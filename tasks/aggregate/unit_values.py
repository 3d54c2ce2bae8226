"""Describes a value that every unit has, such as a capped metric or a covariate, and computes it for a block of units.

A description is small, hashable and picklable. So it can be planned once, shared by metrics, and sent to any engine.
NaN stands for a unit with no value.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from liftsift.engine import Block
from liftsift.engine.arrow_columns import to_numpy
from liftsift.stats.array_types import Bools, Floats, Ints


@dataclass(frozen=True)
class UnitValue:
    """The result of a function of other values and constants. With no function, a block's entry of that name."""

    function: Callable[..., Any] | None
    arguments: tuple[Hashable, ...]

    def compute(self, block: Block) -> Any:
        if self.function is None:
            return block[self.arguments[0]]
        return self.function(*(part.compute(block) if isinstance(part, UnitValue) else part for part in self.arguments))

    def depends_on(self, others: Mapping[UnitValue, object]) -> bool:
        return self in others or any(isinstance(part, UnitValue) and part.depends_on(others) for part in self.arguments)

    def compute_with(self, replacements: Mapping[UnitValue, Floats], block: Block, rows: Ints) -> Any:
        """Compute the value for the units in `rows`, which may repeat, as if some of its inputs had other values."""
        if self in replacements:
            return replacements[self]
        if not (self.function and self.depends_on(replacements)):
            return self.compute(block).take(rows)
        return self.function(
            *(
                part.compute_with(replacements, block, rows) if isinstance(part, UnitValue) else part
                for part in self.arguments
            )
        )


def block_column(name: Hashable) -> UnitValue:
    """Return the value that a block holds under a name."""
    return UnitValue(None, (name,))


def apply(function: Callable[..., Any], *arguments: Any) -> UnitValue:
    """Return the value of a function, such as `np.minimum`, of values and hashable constants."""
    # A value must equal its own pickled copy, which one that holds a NaN would not.
    assert all(argument == argument for argument in arguments)
    return UnitValue(function, arguments)


def is_known(values: Floats) -> Bools:
    return values == values  # type: ignore[no-any-return]


def only_where(condition: Bools, values: Floats) -> Floats:
    return np.where(condition, values, np.nan)


def fill_missing(values: Floats, fill: float) -> Floats:
    return np.where(np.isnan(values), fill, values)


def nonzero_values(values: Floats) -> Floats:
    """Return only the values that are not zero. The result is no longer by unit, and serves for quantiles."""
    return values.compress(values != 0)


def label_index(labels: pa.Array, names: tuple[str | None, ...], default: int) -> Ints:
    """Return the position of each label among the names, or `default`. None matches a missing label."""
    return to_numpy(pc.index_in(labels, pa.array(names, labels.type)), default)


def has_label(labels: pa.Array, names: tuple[str | None, ...]) -> Bools:
    return label_index(labels, names, -1) >= 0
