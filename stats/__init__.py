"""Pure statistics: arrays and moments in, frozen dataclasses out. No I/O and no global state."""

from liftsift.stats.heterogeneity.knockoffs import knockoff_seqstep, knockoff_whiteout
from liftsift.stats.ranking.by_lifts import rank_by_lifts, rank_log_lifts
from liftsift.stats.ranking.priors import Prior
from liftsift.stats.testing.dependent_fdr import dbh

__all__ = ["Prior", "dbh", "knockoff_seqstep", "knockoff_whiteout", "rank_by_lifts", "rank_log_lifts"]
