"""What is kept: runs, their tables, the index and the cache."""
