"""Parsers for a spec's YAML and for the values in it: durations, time zones, cron lines, SQL filters and paths."""
