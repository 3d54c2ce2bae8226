"""Readers for CSV, JSON Lines and other files whose cells are read as text."""
