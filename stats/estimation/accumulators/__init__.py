"""Summaries of unit values that can be computed in pieces and merged."""
