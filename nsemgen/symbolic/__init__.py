"""Bounded-work symbolic tools that know nothing about SDEs."""
