"""The functions that a model's code calls."""
