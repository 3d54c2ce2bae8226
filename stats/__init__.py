"""Pure statistics: arrays and moments in, frozen dataclasses out. No I/O and no global state."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from liftsift.stats.fdr.dbh import dbh
    from liftsift.stats.heterogeneity.knockoffs import knockoff_seqstep, knockoff_whiteout
    from liftsift.stats.ranking.by_lifts import rank_by_lifts, rank_log_lifts
    from liftsift.stats.ranking.priors import Prior

__all__ = ["Prior", "dbh", "knockoff_seqstep", "knockoff_whiteout", "rank_by_lifts", "rank_log_lifts"]

_HOMES = "heterogeneity.knockoffs", "ranking.by_lifts", "ranking.priors", "fdr.dbh"


def __getattr__(name: str) -> object:
    """They load most of SciPy, which Spark's executors do not need."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    homes = (import_module(f"{__name__}.{home}") for home in _HOMES)
    return next(getattr(home, name) for home in homes if hasattr(home, name))


def __dir__() -> list[str]:
    return __all__
