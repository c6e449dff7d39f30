"""A mean to a stated accuracy, by multilevel Monte Carlo. docs/multilevel.md sets out the method."""
