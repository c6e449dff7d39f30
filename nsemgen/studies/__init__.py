"""What runs a solver many times."""
