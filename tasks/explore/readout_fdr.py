"""Corrects the tests of subgroups, or of factors, over all the metrics and variants of a readout."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from liftsift.spec import Spec
from liftsift.stats.array_types import Floats
from liftsift.stats.fdr.selected_families import selected_family_q_values
from liftsift.stats.testing.p_values import bh_q_values


class Hypotheses(NamedTuple):
    """One metric's tests in one variant. The p-values are sequential at an interim analysis."""

    p_values: Floats
    knockoff_selections: Sequence[bool] | None = None


def find_q_values(spec: Spec, families: Sequence[Floats]) -> list[Floats]:
    """Return the q-values of each family's p-values, within the family that `heterogeneity.family` names."""
    if spec.heterogeneity.family == "comparison":
        return [bh_q_values(p_values) for p_values in families]
    return selected_family_q_values(families)


def find_discoveries(spec: Spec, families: Sequence[Hypotheses]) -> list[list[bool]]:
    """Return which hypotheses are rejected.

    The knockoff filter cannot run at a much smaller level. Its selections stand in the families that are selected.
    """
    alpha, discoveries = spec.heterogeneity_alpha, []
    is_screened = spec.heterogeneity.family == "readout" and len(families) > 1
    for family, q_values in zip(families, find_q_values(spec, [family.p_values for family in families]), strict=True):
        if family.knockoff_selections is None:
            discoveries.append((q_values <= alpha).tolist())
        else:
            stands = not is_screened or q_values.min() <= alpha
            discoveries.append((np.array(family.knockoff_selections) & stands).tolist())
    return discoveries
