"""Checks on event logs: freshness, ids, duplicates, timestamps and tracking outages."""
