"""The spec's `expectations`: the user's own data checks, written for Great Expectations."""
