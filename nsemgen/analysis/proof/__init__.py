"""General tools for bounding an expression and settling its sign. They know no SDE."""
