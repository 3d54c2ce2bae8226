"""Computes each unit's value of each metric from its events."""
