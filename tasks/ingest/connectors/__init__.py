"""Fetches a source's data from local files, URLs, databases and lakehouse tables."""
