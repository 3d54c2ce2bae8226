"""FDR control over many families of hypotheses, by first selecting the families that show any evidence.

The method is that of Benjamini and Bogomolov, "Selective inference on multiple families of hypotheses".
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.testing.p_values import bh_q_values


def selected_family_q_values(families: Sequence[Floats]) -> list[Floats]:
    """Return each p-value's q-value: the smallest alpha at which this procedure rejects it. No family may be empty.

    BH selects R of the F families by their Simes p-values, and then runs within each of those at alpha × R / F.
    """
    within = [bh_q_values(p_values) for p_values in families]
    if not within:
        return []
    family_q = bh_q_values(np.array([q_values.min() for q_values in within]))
    # At the alpha `levels[r]`, at least r + 1 families are selected.
    levels, factors = np.sort(family_q), len(within) / np.arange(1, len(within) + 1)
    return [
        np.minimum(np.maximum(np.maximum(levels, own), q_values[:, None] * factors).min(axis=1), 1)
        for own, q_values in zip(family_q, within, strict=True)
    ]
