"""Turns a raw source into a typed table with only the columns that the spec and the checks need."""
