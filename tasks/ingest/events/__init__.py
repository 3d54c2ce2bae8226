"""Reads event logs (fact tables): finds the time range that is needed, and how much of it each log covers."""
