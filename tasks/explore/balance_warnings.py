"""Warnings about segments and factors."""

from collections.abc import Mapping, Sequence

from liftsift.formatting import listing, quoted
from liftsift.stats.diagnostics.srm_and_balance import imbalance
from liftsift.tasks.aggregate import Summarised
from liftsift.tasks.validate.values.balance_and_outliers import BALANCE_LEVEL


def unbalanced(columns: Mapping[str, tuple[Summarised, Sequence[int]]]) -> list[str]:
    """A sentence on the segments or factors whose columns differ between the arms by more than chance."""
    tests = [
        (name, found.p_value)
        for name, (summarised, places) in columns.items()
        for column in places
        for arm in range(1, len(summarised.arms))
        if (found := imbalance(summarised.against(arm), arm, column))
    ]
    names = list(dict.fromkeys(name for name, p_value in tests if p_value * len(tests) < BALANCE_LEVEL))
    sentence = (
        f"The variants differ in {listing(map(quoted, names))} by more than chance. "
        "A column that the treatment can change gives misleading differences in effect, so use its earlier value."
    )
    return [sentence] if names else []
