"""Pure statistics: arrays and moments in, frozen dataclasses out. No I/O and no global state."""

from liftsift.stats.dependent_fdr import dbh
from liftsift.stats.knockoffs import knockoff_seqstep, knockoff_whiteout
from liftsift.stats.priors import Prior
from liftsift.stats.ranking import rank_by_lifts, rank_log_lifts

__all__ = ["Prior", "dbh", "knockoff_seqstep", "knockoff_whiteout", "rank_by_lifts", "rank_log_lifts"]
