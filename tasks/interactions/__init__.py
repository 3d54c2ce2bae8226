"""Finds interactions between experiments that share units.

Each experiment first lists its units. Then each looks up its own units in the others' lists, and one pass over its
events gives the cells of all its pairs. Last, one correction covers every pair.
"""

from collections.abc import Iterable

import numpy as np

from liftsift.results.interactions import Interaction
from liftsift.stats.array_types import Floats
from liftsift.stats.testing.p_values import bh_q_values
from liftsift.tasks.interactions.enrolments import Enrolment, Partner, assign_pairs, enrol
from liftsift.tasks.interactions.pair_cells import CELLS, measure_pairs

__all__ = ["Enrolment", "Partner", "assign_pairs", "control_fdr", "enrol", "measure_pairs"]


def control_fdr(rows: list[Interaction], alpha: float) -> list[Interaction]:
    """Apply one Benjamini-Hochberg correction to the distinct rows, and return them sorted by experiment."""
    rows = _drop_duplicates(row.seen_from(min(row.experiment, row.other)) for row in rows)
    rows.sort(key=lambda row: (row.experiment, row.other, row.metric, row.defined_by))
    p_values = {index: row.p_value for index, row in enumerate(rows) if row.p_value is not None}
    q_values = bh_q_values(np.array([*p_values.values()])).tolist() if p_values else []
    for index, q_value in zip(p_values, q_values, strict=True):
        rows[index] = rows[index].model_copy(update={"q_value": q_value, "significant": q_value <= alpha})
    return rows


def _drop_duplicates(rows: Iterable[Interaction]) -> list[Interaction]:
    """Keep only the first of two rows whose definitions of a metric turn out to give the same cells."""
    kept: dict[tuple[str, ...], list[Interaction]] = {}
    for row in rows:
        alike = kept.setdefault((row.experiment, row.other, row.metric, row.variant, row.other_variant), [])
        if not any(np.allclose(_cells(row), _cells(other), rtol=1e-9, atol=0, equal_nan=True) for other in alike):
            alike.append(row)
    return [row for alike in kept.values() for row in alike]


def _cells(row: Interaction) -> Floats:
    return np.array([getattr(row, f"{field}_{cell}") for field in ("n", "mean") for cell in CELLS], dtype=float)
