"""Is it real? Tests and intervals, false discovery control under dependence, and repeated looks."""
