"""Pure statistics: arrays and moments in, frozen dataclasses out. No I/O and no global state.

The public functions control the false discovery rate (`dbh`, `knockoff_whiteout`, `knockoff_seqstep`) and choose
which of many A/B tests to ship (`rank_by_lifts`, `rank_log_lifts`).
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from liftsift.stats.fdr.dbh import dbh
    from liftsift.stats.heterogeneity.knockoffs import knockoff_seqstep, knockoff_whiteout
    from liftsift.stats.ranking.expected_profit import rank_by_lifts, rank_log_lifts
    from liftsift.stats.ranking.priors import Prior

__all__ = ["Prior", "dbh", "knockoff_seqstep", "knockoff_whiteout", "rank_by_lifts", "rank_log_lifts"]

_PUBLIC_MODULES = "heterogeneity.knockoffs", "ranking.expected_profit", "ranking.priors", "fdr.dbh"


def __getattr__(name: str) -> object:
    """Import a public name on first use. Its module loads most of SciPy, which Spark's executors do not need."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (import_module(f"{__name__}.{module}") for module in _PUBLIC_MODULES)
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return __all__
