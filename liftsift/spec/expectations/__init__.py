"""The spec's `expectations`: data checks that users write in the format of Great Expectations."""
