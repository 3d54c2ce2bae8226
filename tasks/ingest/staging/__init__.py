"""From a raw source to a typed table with only the columns that the spec and the checks need."""
