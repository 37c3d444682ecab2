"""Turning callers' rows into arrays: input formats, parsing, kinds of column, encoding and bad rows."""
