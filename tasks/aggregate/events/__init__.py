"""Computes each unit's value of each metric from its events, one block of units at a time."""
