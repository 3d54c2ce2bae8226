"""Warns of segments and factors that are imbalanced between the variants, which the treatment may have changed."""

from collections.abc import Mapping, Sequence

from liftsift.formatting import join_names, quote
from liftsift.stats.diagnostics.srm_and_balance import covariate_imbalance
from liftsift.tasks.aggregate import ArmMoments
from liftsift.tasks.validate.values.balance_and_outliers import BALANCE_ALPHA


def imbalance_warnings(attributes: Mapping[str, tuple[ArmMoments, Sequence[int]]]) -> list[str]:
    """Return one warning that names the attributes whose means differ between the arms, or none if all are balanced.

    Each attribute's name maps to some moments and its columns in them. The tests are Bonferroni-corrected.
    """
    tests = [
        (name, result.p_value)
        for name, (moments, columns) in attributes.items()
        for column in columns
        for arm in range(1, len(moments.arms))
        if (result := covariate_imbalance(moments.reweighted_for(arm), arm, column))
    ]
    imbalanced = dict.fromkeys(name for name, p_value in tests if p_value * len(tests) < BALANCE_ALPHA)
    if not imbalanced:
        return []
    return [
        f"The variants differ in {join_names(map(quote, imbalanced))} by more than chance. A column that the treatment "
        "can change gives misleading subgroup effects, so use its value from before the experiment."
    ]
