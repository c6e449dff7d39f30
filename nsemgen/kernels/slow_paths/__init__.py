"""The rare branches of a step, on whole rows."""
