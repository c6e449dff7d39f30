"""A scheduled program as numba source, and that source as machine code, through the disk cache."""
