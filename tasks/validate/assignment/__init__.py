"""Checks on randomization: sample ratio mismatch (SRM), which rows are units, and selection bias."""
