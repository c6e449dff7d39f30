"""Numba code that no model changes. An exported solver holds a copy of these files."""
