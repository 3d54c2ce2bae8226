"""Says which order statistics make up a quantile, so that every engine computes exactly the same one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class Quantiles:
    """The quantiles at some probabilities: each the smallest value that reaches it, or linearly interpolated."""

    probabilities: Sequence[float]
    interpolate: bool = False

    def ranks(self, count: int) -> list[int]:
        """Return the ranks, from 0, of the order statistics that are needed among `count` values."""
        if not count:
            return []
        if not self.interpolate:
            return [max(math.ceil(count * probability) - 1, 0) for probability in self._exact]
        return [
            rounded((count - 1) * probability) for probability in self._exact for rounded in (math.floor, math.ceil)
        ]

    def from_order_statistics(self, count: int, values: Sequence[float]) -> list[float]:
        """Return the quantiles, given the values at `ranks(count)`. There are none if there are no values."""
        if not self.interpolate:
            return list(map(float, values))
        weights = (float((count - 1) * probability % 1) for probability in self._exact)
        return [
            low + (high - low) * weight for low, high, weight in zip(values[::2], values[1::2], weights, strict=False)
        ]

    @property
    def _exact(self) -> list[Fraction]:
        """The probabilities as fractions, since rounding could move one that falls exactly on a value."""
        return [Fraction(probability).limit_denominator(10**9) for probability in self.probabilities]
