"""Jumps and events."""
