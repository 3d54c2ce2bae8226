"""Pure statistics: arrays and moments in, frozen dataclasses out. No I/O and no global state."""

from liftsift.stats.dependent_fdr import dbh
from liftsift.stats.knockoffs import knockoff_seqstep, knockoff_whiteout

__all__ = ["dbh", "knockoff_seqstep", "knockoff_whiteout"]
