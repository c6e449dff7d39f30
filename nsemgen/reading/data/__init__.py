"""Measured series, from a table as people save it."""
