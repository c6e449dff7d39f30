"""The time loops, and what they do with a block of paths."""
