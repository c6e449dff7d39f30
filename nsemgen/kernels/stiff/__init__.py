"""The linearly implicit step for stiff loops."""
