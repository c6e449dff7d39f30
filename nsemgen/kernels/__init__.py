"""Numba code that no model changes. An exported solver holds a copy of these files."""

from nsemgen import snapshot  # noqa: F401  (it must be taken before any kernel is imported)
