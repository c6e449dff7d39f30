"""A mean to a stated accuracy, by multilevel Monte Carlo. docs/estimates.md sets out the method."""
