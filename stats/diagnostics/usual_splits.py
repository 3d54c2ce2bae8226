"""Tells whether the variants' sizes fit a traffic split that someone might have planned."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

MINORITY_PROPORTIONS = (0.01, 0.02, 0.05, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3, 1 / 3, 0.4, 0.5)

SrmTest = Callable[[Sequence[int], Sequence[float]], float]


def usual_split_p(counts: Sequence[int], srm_test: SrmTest) -> float:
    """Return the highest SRM p-value of the counts against any usual split. Control comes first."""
    return max(srm_test(counts, weights) for weights in _usual_splits(np.array(counts) / max(sum(counts), 1)))


def _usual_splits(observed: np.ndarray) -> Iterator[list[float]]:
    """Yield equal variants, a round part for control with equal treatments, and round parts for three or more."""
    arms = len(observed)
    yield [1.0] * arms
    for control in (
        (*MINORITY_PROPORTIONS, *(1 - proportion for proportion in MINORITY_PROPORTIONS)) if arms > 1 else ()
    ):
        yield [control, *[(1 - control) / (arms - 1)] * (arms - 1)]
    if arms > 2:
        yield np.round(20 * observed).tolist()
        yield np.round(observed / max(observed.min(), 1e-9)).tolist()
        if np.ptp(percentages := np.round(100 * observed)) <= 1:
            yield percentages.tolist()
