"""What can be proved about a model: face conditions, D and S, step sizes, and the report."""
