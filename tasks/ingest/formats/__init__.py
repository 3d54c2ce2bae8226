"""Readers that open each file format, and in-memory tables, as a view in the engine."""
