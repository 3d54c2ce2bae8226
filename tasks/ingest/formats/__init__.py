"""From bytes to columns, for each kind of file or table."""
