"""What a run returns: the `Solution`, its plots, tables and files."""
