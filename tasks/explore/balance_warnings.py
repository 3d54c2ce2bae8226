"""Warns of segments and factors that are imbalanced between the variants, which the treatment may have changed."""

from collections.abc import Mapping, Sequence

from liftsift.formatting import listing, quoted
from liftsift.stats.diagnostics.srm_and_balance import imbalance
from liftsift.tasks.aggregate import Summarised
from liftsift.tasks.validate.values.balance_and_outliers import BALANCE_LEVEL


def imbalance_warnings(attributes: Mapping[str, tuple[Summarised, Sequence[int]]]) -> list[str]:
    """Return one warning that names the attributes whose means differ between the arms, or none if all are balanced.

    Each attribute's name maps to some moments and its columns in them. The tests are Bonferroni-corrected.
    """
    tests = [
        (name, result.p_value)
        for name, (moments, columns) in attributes.items()
        for column in columns
        for arm in range(1, len(moments.arms))
        if (result := imbalance(moments.against(arm), arm, column))
    ]
    imbalanced = dict.fromkeys(name for name, p_value in tests if p_value * len(tests) < BALANCE_LEVEL)
    if not imbalanced:
        return []
    return [
        f"The variants differ in {listing(map(quoted, imbalanced))} by more than chance. A column that the treatment "
        "can change gives misleading subgroup effects, so use its value from before the experiment."
    ]
