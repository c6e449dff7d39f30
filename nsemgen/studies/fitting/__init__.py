"""The likelihood of measured series, and its maximum."""
